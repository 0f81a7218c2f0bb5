import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import http from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { Gate } from "ferrule-sdk";

const binary = process.env.FERRULE_BINARY;
assert(binary, "Run these tests with scripts/test-sdks.");
for (const name of Object.keys(process.env)) {
  if (/^(FERRULE|CONTROL_PLANE)_/.test(name)) delete process.env[name];
}

export const unique = () => randomBytes(4).toString("hex");

/** Starts the real binary, as a proxy or as control. */
export async function serve(kind, policy = "test-policy.yaml") {
  const home = mkdtempSync(join(tmpdir(), "ferrule-"));
  const env = { ...process.env, FERRULE_HOME: home };
  let token = randomBytes(24).toString("hex");
  const [args, secret] =
    kind === "proxy"
      ? [["proxy", "--policy", policy], { FERRULE_CLIENT_TOKEN: token }]
      : [["control", "serve"], { FERRULE_ADMIN_KEY: token }];
  const child = spawn(binary, [...args, "--listen", "127.0.0.1:0"], {
    env: { ...env, ...secret },
    stdio: ["ignore", "ignore", "pipe"],
  });
  process.on("exit", () => {
    child.kill("SIGKILL");
    rmSync(home, { recursive: true, force: true, maxRetries: 3 });
  });
  const url = await new Promise((resolve, reject) => {
    let log = "";
    child.on("error", reject).on("exit", () => reject(new Error(log)));
    child.stderr.on("data", (chunk) => {
      const found = /(http:\/\/127\.0\.0\.1:\d+)\D/.exec((log += chunk));
      if (found) resolve(found[1]);
    });
  });
  child.unref();
  child.stderr.unref();

  const cli = (...args) => execFileSync(binary, args, { env, encoding: "utf8", timeout: 30_000, stdio: "pipe" });
  if (kind === "control") {
    Object.assign(env, { CONTROL_PLANE_URL: url, FERRULE_API_KEY: token });
    cli("apply", "-f", policy);
    const agent = /^name: (.+)/m.exec(readFileSync(policy, "utf8"))[1];
    token = JSON.parse(cli("key", "create", "--role", "sidecar", "--agent", agent, "--json")).key;
  }
  const exchange = async (path, body) => {
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    const response = await fetch(url + path, { headers, ...(body && { method: "POST", body }) });
    return [response.status, await response.text()];
  };
  return {
    url,
    token,
    cli,
    exchange,
    gate: (options) => new Gate({ url, token, approvalTimeoutMs: 20_000, ...options }),
    approve: (action) => cli("approval", "approve", action.approval_token),
    action: async (id) => JSON.parse((await exchange(`/v1/actions/${id}`))[1]),
  };
}

/** Stands before a real gate. `faults` maps a step to a function from its answer to another, or nothing to drop it. */
export async function relayTo(server, t) {
  const relay = { faults: {}, steps: [], bodies: [] };
  const listener = http.createServer(async (request, response) => {
    const body = await text(request);
    const step = request.method === "GET" ? "get" : request.url.split("/").at(-1);
    relay.steps.push(step);
    relay.bodies.push(JSON.parse(body || "null"));
    const fault = relay.faults[step] ?? ((same) => same);
    const answer = await fault(await server.exchange(request.url, body));
    if (answer) response.writeHead(answer[0], { Location: `${relay.url}/moved` }).end(answer[1]);
    else response.destroy();
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  relay.url = `http://127.0.0.1:${listener.address().port}`;
  relay.gate = (options) => server.gate({ url: relay.url, ...options });
  relay.close = () => listener.close().closeAllConnections();
  t.after(relay.close);
  return relay;
}
