# For GitHub's MCP server. Anyone can write an issue, so once a run has read both issues and code,
# even a comment needs approval: that is how private code ends up in public.
version: 1

allowed_tools:
  - get_*
  - list_*
  - search_*
  - issue_read
  - pull_request_read
  - actions_get
  - actions_list
  - &comment add_issue_comment
  - &review add_comment_to_pending_review
  - &reply add_reply_to_pull_request_comment

approval_required:
  - issue_write
  - sub_issue_write
  - create_branch
  - create_pull_request
  - update_pull_request
  - pull_request_review_write
  - create_or_update_file
  - push_files
  - merge_pull_request

denied_tools: [delete_*, "*secret_scanning*"]

rate_limits: {requests_per_minute: 80}
circuit_breaker: {}

airlock:
  mode: enforce
  # Its arguments are text for GitHub. A URL or a command in a comment is neither fetched nor run.
  exfiltration: {enabled: false}
  rce: {except_tools: [*comment, *review, *reply, "search_*"]}
  credentials: {results: redact}
  flow:
    untrusted: ["*issue*", "*pull_request*", "*discussion*", "*notification*", "*gist*", get_job_logs]
    private: [get_file_contents, get_commit, get_repository_tree, search_code, pull_request_read]
    sinks: [*comment, *review, *reply]
