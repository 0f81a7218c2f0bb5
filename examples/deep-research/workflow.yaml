name: deep-research
description: Plans, then searches, reads, drafts and criticises until no gap is left, and writes a cited report.

steps:
  - id: plan
    type: loop
    config: {agent: research-planner, prompt: "{{ input.task }}"}

  - id: research
    type: repeat
    depends_on: [plan]
    config:
      until: size(steps.critique.output.gaps) == 0 || round >= input.?max_rounds.orValue(3)
      max_rounds: 5
    steps:
      - id: search
        type: loop
        config:
          agent: research-searcher
          prompt: |
            Find up to {{ input.max_sources | 6 }} sources for these questions:
            {{ previous.critique.output.gaps | steps.plan.output.questions }}

      # A source that cannot be read is left out.
      - id: read
        type: loop
        depends_on: [search]
        for_each: "{{ steps.search.output.urls }}"
        max_items: "{{ input.max_sources | 6 }}"
        max_parallel: 6
        retry: {max_attempts: 2, delay_ms: 100}
        on_error: continue
        config:
          capabilities: [read_source]
          prompt: |
            Source: {{ item }}
            Question: {{ input.task }}

      - id: draft
        type: loop
        depends_on: [read]
        config:
          agent: research-synthesizer
          prompt: |
            Question: {{ input.task }}
            Earlier draft: {{ previous.draft.output | "none" }}
            New findings: {{ steps.read.output }}

      - id: critique
        type: loop
        depends_on: [draft]
        config:
          agent: research-critic
          prompt: |
            Question: {{ input.task }}
            Draft: {{ steps.draft.output }}

  - id: write
    type: loop
    depends_on: [research]
    config:
      agent: research-reporter
      prompt: |
        Question: {{ input.task }}
        Tone: {{ input.tone | "technical" }}
        Language: {{ input.language | "English" }}
        Cite at most {{ input.max_sources | 6 }} sources.
        Draft: {{ steps.research.output.last.draft }}
        Still open, which the report must say: {{ steps.research.output.last.critique.gaps }}

  # The workflow checks the citations itself, and does not take the reporter's word for them.
  - id: render
    type: tool
    depends_on: [write]
    config:
      tool_name: render_report
      arguments:
        format: '{{ input.format | "markdown" }}'
        report: "{{ steps.write.output }}"

output: "{{ steps.render.output.document }}"
