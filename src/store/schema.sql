CREATE TABLE records (
    -- Rises with every change, so that readers can ask for what is new.
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL UNIQUE,
    stamp INTEGER NOT NULL,
    -- Of id and stamp. SQLite notices damage to its own structure, but not to values. See digest.sql too.
    checksum INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    -- JSON: kind, issuer, name and user.
    target TEXT NOT NULL
) STRICT;

CREATE INDEX records_by_expiry ON records (expires);

-- How far this node has got with the fleet under each Redis key prefix.
CREATE TABLE fleets (
    prefix TEXT PRIMARY KEY,
    progress TEXT NOT NULL
) STRICT;
