.PHONY: chaos

SEEDS ?= 1000

chaos: $(READY)
	$(BIN)/python benchmarks/chaos.py --seeds $(SEEDS)
