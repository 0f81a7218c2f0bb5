# Tools whose names say that they only read. A name is the server's claim, so check the list that
# your client shows against what those tools do.
version: 1

allowed_tools:
  - read_*
  - get_*
  - list_*
  - search_*
  - find_*
  - describe_*
  - read-*
  - get-*
  - list-*
  - search-*
  - search
  - "*_read"
  - directory_tree
  - git_status
  - git_diff*
  - git_log
  - git_show
  - git_branch

# Names such as get_or_create_user, find_and_replace and mark_all_read read like reads.
denied_tools:
  ["*_or_create*", "*-or-create*", "*_and_*", "*-and-*", "*_replace", "*_replace_*", "*-replace",
   "*_as_read", "mark_*", "*_mark_*"]

airlock:
  mode: enforce
  # To search for dangerous code is not to run it.
  rce: {except_tools: [search, "search?*", "find_*"]}
  credentials: {results: redact}
