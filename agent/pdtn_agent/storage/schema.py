"""The tables of a store. No two have the same column types, but for `copies`, `payloads` and `facts`.

Salvage relies on that to tell where a row belongs.
"""

SCHEMA_VERSION = 2
# A commit writes each page that it touches in full, and a short bundle touches one in every table and index.
PAGE_BYTES = 1024
LAYOUT = f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL;"

NODE_TABLES = f"""
CREATE TABLE copies (slot TEXT PRIMARY KEY, copy BLOB NOT NULL);
CREATE TABLE payloads (slot TEXT PRIMARY KEY, payload BLOB NOT NULL);
CREATE TABLE transfers (id TEXT, number INTEGER, hops INTEGER, expires_s REAL, PRIMARY KEY (id, number, hops));
CREATE TABLE delivered (id TEXT PRIMARY KEY, expires_s REAL);
CREATE TABLE inbox (id TEXT PRIMARY KEY, copy BLOB NOT NULL, payload BLOB NOT NULL);
CREATE TABLE routes (instance BLOB PRIMARY KEY, routes BLOB NOT NULL);
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
"""

#: Those of a device's inbox and outbox.
DEVICE_TABLES = """
CREATE TABLE IF NOT EXISTS sent (id TEXT PRIMARY KEY, sent BLOB, created_s REAL, expires_s REAL,
    wants_receipt INTEGER, delivered_s REAL, is_complete INTEGER);
CREATE TABLE IF NOT EXISTS fates (id TEXT, fate TEXT, PRIMARY KEY (id, fate));
CREATE TABLE IF NOT EXISTS files (id TEXT PRIMARY KEY, source TEXT, name TEXT, size INTEGER, state INTEGER,
    arrived_s REAL, expires_s REAL, unreported BLOB);
CREATE INDEX IF NOT EXISTS files_by_state ON files (state, arrived_s);
CREATE INDEX IF NOT EXISTS files_to_report ON files (state) WHERE unreported IS NOT NULL;
CREATE TABLE IF NOT EXISTS pieces (id TEXT PRIMARY KEY, file TEXT, first INTEGER, length INTEGER);
CREATE INDEX IF NOT EXISTS pieces_by_file ON pieces (file, first, length);
CREATE TABLE IF NOT EXISTS resends (id TEXT PRIMARY KEY, due_s REAL, attempt INTEGER, guarantee TEXT);
CREATE INDEX IF NOT EXISTS resends_by_time ON resends (due_s);
CREATE TABLE IF NOT EXISTS kept (id TEXT, first INTEGER, bundle BLOB, PRIMARY KEY (id, first));
"""

#: The `state` of a row of `files`. A file that was taken stays listed, because its bytes may come again in fragments
#: of other sizes, and must then be ignored.
PARTIAL, WHOLE, TAKEN = range(3)

SCHEMES_FACT, COUNTS_FACT, ROUTING_FACT = "ladders", "counts", "routing"
#: A checksum of the provisioned tables that the saved routes began as.
FIRST_TABLES_FACT = "first tables"
#: What a salvage has left for the agent to account for, and where it has kept the original.
LOST_FACT, ORIGINAL_FACT = "lost", "original"
#: It is there once no row is in the form of an earlier format. A salvage may lose it, and the rows are checked again.
MIGRATED_FACT = "migrated"
FACTS = frozenset(
    {SCHEMES_FACT, COUNTS_FACT, ROUTING_FACT, FIRST_TABLES_FACT, LOST_FACT, ORIGINAL_FACT, MIGRATED_FACT}
    | {"incarnation", "sequence", "clock", "fates"}
)
