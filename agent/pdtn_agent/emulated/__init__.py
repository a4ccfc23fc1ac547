"""A node inside an emulation: the emulator's commands, and the process that obeys them over MQTT."""
