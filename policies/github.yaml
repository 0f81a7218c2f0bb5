# For GitHub's MCP server. Anyone can write an issue, so once a run has read both issues and code,
# even a comment needs approval: that is how private code ends up in public.
version: 1

allowed_tools:
  - get_*
  - list_*
  - search_*
  - issue_read
  - issue_dependency_read
  - find_duplicate
  - pull_request_read
  - projects_get
  - projects_list
  - actions_get
  - actions_list
  - &comment add_issue_comment
  - &review add_comment_to_pending_review
  - &reply add_reply_to_pull_request_comment

approval_required:
  - issue_write
  - create_issue
  - update_issue*
  - sub_issue_write
  - "*_sub_issue"
  - issue_dependency_write
  - label_write
  - add_*_reaction
  - create_branch
  - create_pull_request
  - update_pull_request*
  - create_pull_request_review
  - add_pull_request_review_comment
  - submit_pending_pull_request_review
  - request_pull_request_reviewers
  - "*resolve_review_thread"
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
  rce: {except_tools: ["*issue*", "*pull_request*", *review, "search_*"]}
  credentials: {results: redact}
  flow:
    untrusted:
      ["*issue*", "*pull_request*", "*discussion*", "*notification*", "*gist*", "*release*",
       "projects_*", find_duplicate, get_job_logs, search_commits, search_repositories]
    private:
      [get_file_contents, get_file_blame, get_commit, get_repository_tree, get_job_logs, search_code,
       pull_request_read, "*_alert*", "*repository_security_advisories"]
    sinks: [*comment, *review, *reply]
