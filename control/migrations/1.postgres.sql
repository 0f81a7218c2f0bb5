-- The audit and the registry's versions cannot be changed, and the audit can be pruned only
-- behind a boundary.

CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'this table is append-only';
END $$;

CREATE FUNCTION refuse_unless_pruned() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.seq > COALESCE((SELECT MAX(seq) FROM audit_boundaries WHERE tenant_id = OLD.tenant_id), 0) THEN
        RAISE EXCEPTION 'this table is append-only';
    END IF;
    RETURN OLD;
END $$;

CREATE TRIGGER audit_no_delete BEFORE DELETE ON audit
FOR EACH ROW EXECUTE FUNCTION refuse_unless_pruned();
CREATE TRIGGER audit_no_change BEFORE UPDATE OR TRUNCATE ON audit
FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER audit_boundaries_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON audit_boundaries
FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER versions_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON versions
FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
