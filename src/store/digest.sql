-- The first files had no digest. It is added in a way that leaves them fit for the release that made them.

-- Of id, stamp, expires and target. Null where a release that knows no digest wrote last.
ALTER TABLE records ADD COLUMN digest INTEGER;

CREATE INDEX records_without_digest ON records (seq) WHERE digest IS NULL;

CREATE TRIGGER forget_digest AFTER UPDATE OF seq ON records WHEN new.digest = old.digest
BEGIN
    UPDATE records SET digest = NULL WHERE seq = new.seq;
END;
