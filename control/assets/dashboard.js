// Keeps pages current, and adds keys and the editor's checks. Every page works without it.

const LEAST_PAUSE_MS = 1000;
const POLL_MS = 2000;
const RETRY_MS = 5000;
// Times such as "3 min ago" age with no event.
const QUIET_MS = 30000;
const CHECK_AFTER_MS = 400;

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const parse = async (response) => new DOMParser().parseFromString(await response.text(), "text/html");

/** Returns once the audit has grown, or it is time to look anyway. */
async function news(seq, patience) {
  const signal = AbortSignal.timeout(patience);
  try {
    const response = await fetch(`/v1/events?after=${seq}`, { signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let chunk; !(chunk = await reader.read()).done; ) {
      if (chunk.value.includes("data:")) return await reader.cancel();
    }
  } catch {
    // The refresh that follows finds out whether control is gone.
  }
}

const lastDrawn = new WeakMap();

/** Leaves alone what is being typed into or selected, and keeps folds open and the focus in place. */
function replace(part, fresh) {
  const [focused, selection, markup] = [document.activeElement, getSelection(), fresh.innerHTML];
  const isInUse = (part.contains(focused) && focused.matches("input, textarea, select")) || (!selection.isCollapsed && part.contains(selection.anchorNode));
  if (isInUse || markup === (lastDrawn.get(part) ?? part.innerHTML)) return;
  const open = new Set(all("details[open]", part).map((fold) => fold.id));
  const identity = (element) => [element.tagName, element.href, element.form?.action, element.closest("details")?.id].join();
  const hadFocus = part.contains(focused) && identity(focused);
  lastDrawn.set(part, markup);
  all("details", fresh).forEach((fold) => (fold.open = open.has(fold.id)));
  part.replaceChildren(...fresh.childNodes);
  all("a, button, summary", part).find((element) => identity(element) === hadFocus)?.focus({ preventScroll: true });
}

async function refresh() {
  const { dataset } = document.body;
  const response = await fetch(dataset.source);
  const hasEnded = new URL(response.url).pathname === "/sign-in";
  if (hasEnded && !all("textarea").some((field) => field.value)) return location.reload();
  if (hasEnded || !response.ok) throw new Error(response.statusText);
  const fresh = await parse(response);
  // An empty page has got its first thing to show.
  if (fresh.body.dataset.source !== dataset.source) return location.reload();
  [document.title, dataset.seq] = [fresh.title, fresh.body.dataset.seq];
  for (const part of all("[data-live]", fresh)) {
    const shown = document.getElementById(part.id);
    if (shown) replace(shown, part);
  }
}

async function follow() {
  const { dataset } = document.body;
  for (let hasFailed = false; ; await sleep(hasFailed ? RETRY_MS : LEAST_PAUSE_MS)) {
    // A browser has only six connections to a host, so a tab that nobody sees holds none.
    if (document.hidden) await Promise.race([sleep(QUIET_MS), new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }))]);
    else if (!hasFailed) await news(dataset.seq, "polls" in dataset ? POLL_MS : QUIET_MS);
    hasFailed = await refresh().then(() => false, () => true);
    document.getElementById("stale").hidden = !hasFailed;
  }
}

function countDown() {
  for (const time of all("time.countdown")) {
    const left = Math.floor((Date.parse(time.dateTime) - Date.now()) / 1000);
    const [hours, minutes, seconds] = [Math.floor(left / 3600), Math.floor(left / 60) % 60, left % 60];
    time.textContent = left <= 0 ? "expired" : `${hours ? `${hours} h ${minutes} min` : minutes ? `${minutes} min ${seconds} s` : `${seconds} s`} left`;
    time.classList.toggle("soon", left < 60);
  }
}

/** A key only moves to a verdict's button and Enter gives it, so that stray typing decides nothing. */
function onKey(event) {
  if (event.key === "Enter" && event.repeat) return event.preventDefault();
  if (event.key === "Escape") return event.target.blur();
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, textarea, select")) return;
  const queue = all(".queue .choice");
  const place = queue.findIndex((choice) => choice.ariaCurrent);
  const target = { a: ".verdict [value=true]", r: ".verdict [value=false]", n: ".verdict textarea", "/": "input[type=search]" }[event.key];
  const field = target && document.querySelector(target);
  if (field) {
    event.preventDefault();
    field.focus();
  }
  ({ j: queue[place + 1], k: queue[place - 1] })[event.key]?.click();
}

function edit(source) {
  const gutter = document.querySelector(".gutter");
  const number = () => {
    const tones = new Map(all("#problems [data-line]").reverse().map((problem) => [Number(problem.dataset.line), problem.classList[1]]));
    const line = (_, place) => Object.assign(document.createElement("div"), { textContent: place + 1, className: tones.get(place + 1) ?? "" });
    gutter.replaceChildren(...source.value.split("\n").map(line));
    gutter.scrollTop = source.scrollTop;
  };
  const check = async () => {
    const [body, text] = [new URLSearchParams(new FormData(source.form)), source.value];
    body.set("intent", "check");
    const problems = (await parse(await fetch(source.form.action, { method: "POST", body }))).getElementById("problems");
    if (problems && text === source.value) document.getElementById("problems").replaceChildren(...problems.childNodes);
    number();
  };
  // The tab keeps a draft across a reload or a new sign-in, until it is published.
  const draft = `draft ${location.pathname} ${source.form.elements.version?.value}`;
  if (sessionStorage.getItem(draft) && sessionStorage.getItem(draft) !== source.value) {
    source.value = sessionStorage.getItem(draft);
    check();
  }
  let timer;
  source.addEventListener("scroll", () => (gutter.scrollTop = source.scrollTop));
  source.addEventListener("input", () => {
    // What an earlier draft would have changed says nothing of this one.
    document.querySelector(".effects")?.remove();
    sessionStorage.setItem(draft, source.value);
    number();
    clearTimeout(timer);
    timer = setTimeout(check, CHECK_AFTER_MS);
  });
  number();
}

document.addEventListener("keydown", onKey);
document.addEventListener("change", ({ target }) => target.matches(".filters select") && target.form.requestSubmit());
document.addEventListener("formdata", ({ target, formData }) => {
  if (target.matches(".filters")) [...formData].filter(([, value]) => !value).forEach(([name]) => formData.delete(name));
}, true);
document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});
document.documentElement.classList.toggle("no-tls", !isSecureContext);
all(".side [aria-current]").forEach((link) => (link.parentElement.scrollLeft = link.offsetLeft - innerWidth / 3));
if (location.search.includes("done=published")) sessionStorage.clear();
all("textarea[name=source]").forEach(edit);
setInterval(countDown, 1000);
if (document.body.dataset.source) {
  // So that a reload shows this same request, and does not repeat what was just done.
  history.replaceState(null, "", document.body.dataset.source);
  follow();
}
