BEGIN TRANSACTION;
CREATE TABLE batches (bundle TEXT PRIMARY KEY, destination TEXT NOT NULL, after INTEGER NOT NULL,
    last INTEGER NOT NULL, is_open INTEGER NOT NULL);
CREATE TABLE clock (only_row INTEGER PRIMARY KEY, time_s REAL NOT NULL, wall_s REAL NOT NULL, boot TEXT,
    uptime_s REAL NOT NULL);
INSERT INTO "clock" VALUES(1,7.1434049998515547486e-03,1.79887976576534318927e+09,'00000000-0000-4000-8000-000000000000',1523.693208663);
CREATE TABLE gathered (serial INTEGER PRIMARY KEY AUTOINCREMENT, destination TEXT NOT NULL, latest TEXT,
    publication BLOB NOT NULL, expires_at REAL);
INSERT INTO "gathered" VALUES(1,'b',NULL,X'99A3612F62C40131C390C0C0C0C3CD0258',600.005356682);
CREATE TABLE handed_over (destination TEXT PRIMARY KEY, serial INTEGER NOT NULL);
CREATE TABLE identity (stream TEXT NOT NULL, last_packet_id INTEGER);
INSERT INTO "identity" VALUES('44ef240a6a229308',9);
CREATE TABLE published (source TEXT, stream TEXT, serial INTEGER NOT NULL, PRIMARY KEY (source, stream));
INSERT INTO "published" VALUES('b','stream',7);
CREATE TABLE refused (id INTEGER PRIMARY KEY, source TEXT NOT NULL, topic TEXT NOT NULL, size INTEGER NOT NULL,
    reason TEXT NOT NULL, ends_connection INTEGER NOT NULL, is_overtaken INTEGER NOT NULL, retain INTEGER NOT NULL,
    expires_at REAL, discard_at REAL NOT NULL, publication BLOB NOT NULL);
INSERT INTO "refused" VALUES(1,'b','valve',4,'Not authorized',0,0,1,NULL,2592000.0,X'99A576616C7665C4046F70656EC390C0C0C0C2C0');
CREATE TABLE subscriptions (filter TEXT PRIMARY KEY, number INTEGER NOT NULL, is_granted INTEGER NOT NULL DEFAULT 1);
INSERT INTO "subscriptions" VALUES('a/#',1,1);
CREATE UNIQUE INDEX gathered_by_topic ON gathered (destination, latest) WHERE latest IS NOT NULL;
CREATE INDEX gathered_by_expiry ON gathered (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX refused_by_topic ON refused (topic, is_overtaken);
CREATE INDEX refused_by_end ON refused (discard_at);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('gathered',1);
COMMIT;
PRAGMA user_version = 2;
