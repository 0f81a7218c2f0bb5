# Search and fetch on the public web. Private networks and raw addresses are out of reach, and one
# site can be sent only so much.
version: 1

allowed_tools:
  - fetch
  - fetch_*
  - search
  - "*_search"
  - web_search_*
  - WebFetch
  - WebSearch
  - tavily?extract
  - tavily?search
  - firecrawl_scrape

budget: {max_tool_calls: 300, per: hour}
rate_limits: {requests_per_minute: 60}
circuit_breaker: {}

airlock:
  mode: enforce
  tools:
    network: [fetch, "fetch_*", WebFetch, "tavily?extract", firecrawl_scrape]
  # People search for how exploits work.
  rce: {except_tools: [search, "*_search", "web_search_*", "tavily?search", WebSearch]}
  exfiltration:
    # A query may quote a local address. Not every `*_search`, as some also take URLs to fetch.
    except_tools: [search, "*web_search*", "tavily?search", WebSearch]
    data_budget_per_domain_bytes: 65536
    # Sites whose purpose is to catch what is sent to them.
    blocked_domains: [webhook.site, requestbin.com, pipedream.net, oast.fun, burpcollaborator.net, ngrok-free.app]
