# For SQL servers. A single plain read passes, and all else needs approval. SQL is matched here,
# not parsed, and a SELECT can call a function that writes: give the server a read-only role too.
version: 1
match: first

allowed_tools: [list_tables, list_schemas, list_objects, describe_table, get_object_details]

rules:
  - id: no-files-or-programs
    tools: &queries [query, read_query, write_query, execute_sql, execute_query, run_query, create_table]
    when: >-
      [args.?sql.orValue(""), args.?query.orValue("")].exists(sql, sql.matches(
        r"(?is)\b(pg_read_(binary_)?file|pg_ls_dir|lo_(import|export)|dblink\w*|load_file|load_extension|xp_cmdshell|(out|dump)file)\b|\bcopy\b.*\bprogram\b"))
    effect: deny
    reason: This reaches the database machine's files or programs.

  - id: plain-reads
    tools: *queries
    when: >-
      has(args.sql) != has(args.query) && [args.?sql.orValue("") + args.?query.orValue("")].all(sql,
        sql.matches(r"(?is)^(\s*--[^\r\n;]*\r?\n)*\s*(select|with|explain|show|describe)\b[^;]*;?\s*$")
        && !sql.matches(r"(?i)\b(insert|update|delete|merge|into|drop|alter|create|truncate|grant|revoke|call|exec|execute|analy[sz]e|setval|nextval|set_config|pg_(terminate|cancel|reload|drop|create|advisory|stat_reset)\w*|lo_(unlink|creat|create|put|from_bytea))\b"))
    effect: allow

  - id: everything-else
    tools: *queries
    effect: approve
    reason: This may change data.

rate_limits: {requests_per_minute: 120}
circuit_breaker: {}

airlock:
  mode: enforce
  # A URL in a query is a value in a table, and is not fetched.
  exfiltration: {enabled: false}
  credentials: {results: redact}
