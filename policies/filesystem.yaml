# For @modelcontextprotocol/server-filesystem. The server confines paths to its folders; this adds
# approval for changes and keeps key files out of the agent's reach.
version: 1

allowed_tools:
  - read_file
  - read_text_file
  - read_media_file
  - read_multiple_files
  - list_directory
  - list_directory_with_sizes
  - list_allowed_directories
  - directory_tree
  - search_files
  - get_file_info
  - create_directory

approval_required: [write_file, edit_file, move_file]

rules:
  - id: no-key-files
    when: >-
      (args.?paths.orValue([]) + [args.?path.orValue(""), args.?source.orValue(""), args.?destination.orValue("")])
      .exists(path,
        (path.matches(r"(?i)(^|[/\\])\.(ssh|aws|azure|kube|gnupg|netrc|npmrc|pypirc|pgpass|git-credentials|envrc|env(\.[a-z0-9_-]+)*)([/\\]|$)")
          || path.matches(r"(?i)((^|[/\\])id_(rsa|dsa|ecdsa|ed25519)|\.(pem|key|p12|pfx))\.*([/\\]|$)"))
        && !path.matches(r"(?i)(^|/)\.env\.(example|sample|template)$"))
    effect: deny
    reason: Key and environment files are not for the agent.

protect_ferrule: true

airlock:
  mode: enforce
  credentials: {results: redact}
