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
  - "*_read"
  - directory_tree
  - git_status
  - git_diff*
  - git_log
  - git_show
  - git_branch

# Names such as get_or_create_user and find_and_replace read like reads.
denied_tools: ["*_or_create*", "*_and_*", "*_as_read"]

airlock:
  mode: enforce
  credentials: {results: redact}
