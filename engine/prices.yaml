# List prices in US dollars for a million tokens, at the standard tier.
# A name also covers its dated snapshots, and itself after a vendor's prefix.
version: 1
models:
  claude-opus-4: {input: 15, output: 75, cache_read: 1.5, cache_write: 18.75, cache_write_1h: 30, max_output_tokens: 32000}
  claude-opus-4-0: {input: 15, output: 75, cache_read: 1.5, cache_write: 18.75, cache_write_1h: 30, max_output_tokens: 32000}
  claude-opus-4-1: {input: 15, output: 75, cache_read: 1.5, cache_write: 18.75, cache_write_1h: 30, max_output_tokens: 32000}
  claude-opus-4-5: {input: 5, output: 25, cache_read: 0.5, cache_write: 6.25, cache_write_1h: 10, max_output_tokens: 64000}
  claude-opus-4-6: {input: 5, output: 25, cache_read: 0.5, cache_write: 6.25, cache_write_1h: 10, max_output_tokens: 128000}
  claude-opus-4-7: {input: 5, output: 25, cache_read: 0.5, cache_write: 6.25, cache_write_1h: 10, max_output_tokens: 128000}
  claude-opus-4-8: {input: 5, output: 25, cache_read: 0.5, cache_write: 6.25, cache_write_1h: 10, max_output_tokens: 128000}
  claude-opus-5: {input: 5, output: 25, cache_read: 0.5, cache_write: 6.25, cache_write_1h: 10, max_output_tokens: 128000}
  claude-opus-5-5: {input: 4, output: 20, cache_read: 0.2, cache_write: 5, cache_write_1h: 8, max_output_tokens: 128000}
  claude-fable-5-1: {input: 10, output: 50, cache_read: 0.25, cache_write: 12.5, cache_write_1h: 20, max_output_tokens: 128000}
  claude-sonnet-5: {input: 2, output: 10, cache_read: 0.2, cache_write: 2.5, cache_write_1h: 4, max_output_tokens: 128000}
  claude-sonnet-5-5: {input: 2, output: 10, cache_read: 0.2, cache_write: 2.5, cache_write_1h: 4, max_output_tokens: 128000}
  claude-haiku-5-5:
    {input: 0.1, output: 0.5, cache_write: 0.125, cache_write_1h: 0.2, max_output_tokens: 128000, long_prompt: {above: 100000, input: 5, output: 5}}
  claude-sonnet-4: {input: 3, output: 15, cache_read: 0.3, cache_write: 3.75, cache_write_1h: 6, max_output_tokens: 64000}
  claude-sonnet-4-0: {input: 3, output: 15, cache_read: 0.3, cache_write: 3.75, cache_write_1h: 6, max_output_tokens: 64000}
  claude-sonnet-4-5: {input: 3, output: 15, cache_read: 0.3, cache_write: 3.75, cache_write_1h: 6, max_output_tokens: 64000}
  claude-sonnet-4-6: {input: 3, output: 15, cache_read: 0.3, cache_write: 3.75, cache_write_1h: 6, max_output_tokens: 64000}
  claude-haiku-4-5: {input: 1, output: 5, cache_read: 0.1, cache_write: 1.25, cache_write_1h: 2, max_output_tokens: 64000}
  claude-3-5-haiku: {input: 0.8, output: 4, cache_read: 0.08, cache_write: 1, cache_write_1h: 1.6, max_output_tokens: 8192}
  claude-3-haiku: {input: 0.25, output: 1.25, cache_read: 0.03, cache_write: 0.3, cache_write_1h: 0.5, max_output_tokens: 4096}
  gpt-4o: {input: 2.5, output: 10, cache_read: 1.25, max_output_tokens: 16384}
  gpt-4o-2024-05-13: {input: 5, output: 15, max_output_tokens: 4096}
  gpt-4o-mini: {input: 0.15, output: 0.6, cache_read: 0.075, max_output_tokens: 16384}
  gpt-4.1: {input: 2, output: 8, cache_read: 0.5, max_output_tokens: 32768}
  gpt-4.1-mini: {input: 0.4, output: 1.6, cache_read: 0.1, max_output_tokens: 32768}
  gpt-4.1-nano: {input: 0.1, output: 0.4, cache_read: 0.025, max_output_tokens: 32768}
  gpt-5: {input: 1.25, output: 10, cache_read: 0.125, max_output_tokens: 128000}
  gpt-5-mini: {input: 0.25, output: 2, cache_read: 0.025, max_output_tokens: 128000}
  gpt-5-nano: {input: 0.05, output: 0.4, cache_read: 0.005, max_output_tokens: 128000}
  gpt-5.1: {input: 1.25, output: 10, cache_read: 0.125, max_output_tokens: 128000}
  gpt-5.2: {input: 1.75, output: 14, cache_read: 0.175, max_output_tokens: 128000}
  gpt-6.2-sol:
    {input: 2, output: 10, cache_read: 0.1, cache_write: 2.5, cache_write_1h: 5, max_output_tokens: 128000, long_prompt: {above: 272000, input: 2, output: 1.5}}
  gpt-6.3-astra: {input: 8, output: 40, cache_read: 0.4, cache_write: 10, max_output_tokens: 128000}
  o3: {input: 2, output: 8, cache_read: 0.5, max_output_tokens: 100000}
  o4-mini: {input: 1.1, output: 4.4, cache_read: 0.275, max_output_tokens: 100000}
