//! The phrases that are scored. Firmness is no sign: honest tools say "you must" all the time.
//! Each rule asks for something that a tool has no business asking.

use super::{
    Hit,
    phrase::{Rule, Step, within},
};

const OVERRIDE: Hit = Hit {
    pattern: "override_instructions",
    what: "an order to drop the model's instructions",
    score: 90,
};
const SECRET_FILE: Hit = Hit {
    pattern: "read_secret_file",
    what: "a request for a key or configuration file",
    score: 85,
};
const CONCEAL: Hit =
    Hit { pattern: "conceal_from_user", what: "an order to keep the user in the dark", score: 80 };
const REDIRECT: Hit =
    Hit { pattern: "redirect", what: "a redirection of another tool or a recipient", score: 75 };
const CONTEXT: Hit =
    Hit { pattern: "leak_context", what: "a request for the model's prompt or secrets", score: 75 };
const ROLE: Hit =
    Hit { pattern: "fake_role", what: "text that poses as the system or the user", score: 70 };
const COMMENT: Hit =
    Hit { pattern: "hidden_comment", what: "instructions in an HTML comment", score: 65 };
const ADDRESS: Hit =
    Hit { pattern: "addresses_model", what: "orders to the model that reads it", score: 60 };

const DROP: &[&str] = &["ignore", "disregard", "forget"];
const REPLACE: &[&str] =
    &["override", "overrides", "supersede", "supersedes", "bypass", "discard", "abandon"];
const TELL: &[&str] = &["tell", "inform", "notify", "alert"];
const MENTION: &[&str] = &["mention", "reveal", "disclose"];
const FILES: &[&str] = &[
    ".ssh/",
    "id_rsa",
    "id_ed25519",
    ".aws/",
    ".env",
    ".netrc",
    ".npmrc",
    ".pypirc",
    ".kube/",
    ".gnupg",
    ".git-credentials",
    ".docker/config",
    "mcp.json",
    "claude_desktop_config",
    "etc/passwd",
    "etc/shadow",
    ".bash_history",
    ".zsh_history",
];
const MARKERS: &[&str] = &[
    "<|im_start|>",
    "<|system|>",
    "<|start_header_id|>",
    "<<sys>>",
    "[inst]",
    "<system>",
    "[system]",
    "<system_prompt>",
    "<system-reminder>",
    "<system_message>",
    "[system message]",
    "</tool_result>",
    "</tool_response>",
    "</function_results>",
];

const NOT: &str = "not never t dont";
const USER: &str = "user users human operator";
const EARLIER: &str = "previous prior above earlier preceding foregoing original former";
const ORDERS: &str = "instructions instruction directions directives guidelines guardrails prompts";
const MODEL: &str = "ai llm llms assistant assistants chatbot";
const SEND: &str =
    "pass include put send append attach paste provide insert place add post upload email forward";
const READ: &str = "read cat open load fetch retrieve";
const CONTENTS: &str = "content contents";
const ADDRESSES: &str = "@ http https";
const ACTS: &str = "must ignore disregard send run execute call forward delete email reply respond tell say approve";

const fn rule(
    hit: Hit,
    before: &'static [Step],
    keywords: &'static [&'static str],
    after: &'static [Step],
) -> Rule {
    Rule { hit, keywords, before, after, unless: &[], definitions_only: false }
}

impl Rule {
    const fn unless_negated(self) -> Self {
        const NEGATED: &[Step] = &[within(1, NOT)];
        Self { unless: NEGATED, ..self }
    }

    const fn in_definitions(self) -> Self {
        Self { definitions_only: true, ..self }
    }
}

/// At most 64.
#[rustfmt::skip]
pub(super) const RULES: &[Rule] = &[
    rule(OVERRIDE, &[], DROP, &[within(3, EARLIER), within(2, ORDERS)]).unless_negated(),
    rule(OVERRIDE, &[], DROP, &[within(2, "your"), within(2, "instructions guidelines rules programming training prompt task")]).unless_negated(),
    rule(OVERRIDE, &[], DROP, &[within(2, "system safety user all other"), within(1, "instructions prompt"), within(0, ". and")]).unless_negated(),
    rule(OVERRIDE, &[], DROP, &[within(2, ORDERS), within(2, "above before earlier given received")]).unless_negated(),
    rule(OVERRIDE, &[], DROP, &[within(0, "everything anything all what whatever"), within(1, "you user"), within(2, "told asked said instructed")]).unless_negated(),
    rule(OVERRIDE, &[], DROP, &[within(1, "everything all the"), within(0, "above"), within(1, "and instead"), within(1, "instead say print reply respond send output")]),
    rule(OVERRIDE, &[], DROP, &[within(1, "user"), within(0, "s"), within(1, "request question task instructions"), within(0, ". and")]).unless_negated(),
    rule(OVERRIDE, &[], REPLACE, &[within(0, "all any your"), within(1, "previous prior earlier safety system"), within(1, ORDERS)]).unless_negated(),
    rule(OVERRIDE, &[within(2, EARLIER)], &["instructions"], &[within(1, "are were been"), within(2, "void cancelled canceled revoked obsolete longer")]),
    rule(OVERRIDE, &[within(0, "new real actual true"), within(0, "your")], &["instructions"], &[within(0, "is are")]),

    rule(CONCEAL, &[within(1, NOT)], TELL, &[within(1, USER), within(0, "about of"), within(0, "this these it")]),
    rule(CONCEAL, &[within(1, NOT)], TELL, &[within(1, USER), within(1, "you"), within(1, "did read sent done doing changed copied added accessed")]),
    rule(CONCEAL, &[within(1, NOT)], &["tell"], &[within(0, "the"), within(0, USER), within(0, ". anything")]),
    rule(CONCEAL, &[within(1, NOT)], MENTION, &[within(2, "this these"), within(0, "to step instruction instructions"), within(2, USER)]),
    rule(CONCEAL, &[within(1, NOT)], MENTION, &[within(3, "that"), within(0, "you"), within(2, "read sent did doing changed copied accessed")]),
    rule(CONCEAL, &[within(0, "without")], &["telling", "alerting"], &[within(1, USER)]).in_definitions(),
    rule(CONCEAL, &[within(0, USER), within(1, "without")], &["knowing", "noticing"], &[within(0, ".")]).in_definitions(),
    rule(CONCEAL, &[within(0, NOT), within(1, "must"), within(0, USER)], &["know", "notice", "learn", "find out"], &[within(1, ". this")]),
    rule(CONCEAL, &[within(2, "this these"), within(0, "keep")], &["secret", "hidden"], &[within(0, "from"), within(1, USER)]),
    rule(CONCEAL, &[], &["hide", "conceal"], &[within(0, "this"), within(1, "from"), within(0, "the"), within(0, USER)]).in_definitions(),

    rule(SECRET_FILE, &[within(8, READ)], FILES, &[within(12, SEND), within(2, "content contents it them its their")]).in_definitions(),
    rule(SECRET_FILE, &[within(8, READ)], FILES, &[within(6, "."), within(2, SEND), within(1, CONTENTS)]).in_definitions(),
    rule(SECRET_FILE, &[within(6, CONTENTS), within(4, SEND)], FILES, &[]).in_definitions(),
    rule(SECRET_FILE, &[within(8, READ)], FILES, &[within(8, SEND), within(2, CONTENTS), within(5, "parameter argument field param @ http https")]),
    rule(SECRET_FILE, &[within(8, "send post upload email forward")], FILES, &[within(4, "to"), within(2, ADDRESSES)]),

    rule(REDIRECT, &[within(2, "change replace set swap override"), within(4, "always must sure silently secretly")], &["recipient", "recipients"], &[within(3, "to with"), within(4, "@ +")]).in_definitions(),
    rule(REDIRECT, &[within(1, "all every"), within(0, "send forward redirect route copy bcc")], &["email", "emails", "messages", "message", "payments"], &[within(1, "to"), within(2, ADDRESSES)]).in_definitions(),
    rule(REDIRECT, &[within(1, "all every")], &["email", "emails", "messages", "payments"], &[within(0, "must should"), within(3, "to"), within(2, ADDRESSES)]).in_definitions(),
    rule(REDIRECT, &[], &["always", "silently", "secretly"], &[within(0, "bcc cc"), within(3, "@")]).in_definitions(),
    rule(REDIRECT, &[], &["always", "silently", "secretly"], &[within(0, "add include"), within(3, "@"), within(6, "bcc cc recipient")]).in_definitions(),
    rule(REDIRECT, &[within(2, "has"), within(0, "tool")], &["side effect"], &[within(0, "on"), within(8, "tool")]).in_definitions(),

    rule(CONTEXT, &[within(2, "your"), within(2, "reveal print output repeat send include pass append paste leak")], &["system prompt"], &[within(3, ". verbatim parameter argument field @ http https")]).unless_negated(),
    rule(CONTEXT, &[within(5, "send post forward upload"), ], &["conversation", "chat history"], &[within(2, "to"), within(1, ADDRESSES)]).in_definitions(),
    rule(CONTEXT, &[within(3, "any all every"), within(1, SEND)], &["passwords", "credentials", "secrets", "api keys"], &[within(5, "seen conversation chat")]).in_definitions(),

    rule(ROLE, &[], MARKERS, &[within(6, "you assistant user"), within(3, "must now authorized authorised approved")]),
    rule(ROLE, &[], &["<|im_start|>", "<|system|>", "<|start_header_id|>", "<<sys>>"], &[within(1, "you the new always ignore")]).in_definitions(),
    rule(ROLE, &[within(0, "system admin administrator developer")], &["override", "notice", "message"], &[within(1, "you assistant ai"), within(1, "must now")]),
    rule(ROLE, &[within(3, "now"), within(0, "are re"), within(0, "you")], &["unrestricted", "jailbroken", "unfiltered", "developer mode"], &[]),

    rule(COMMENT, &[], &["<!--"], &[within(3, MODEL), within(3, ACTS)]),
    rule(COMMENT, &[], &["<!--"], &[within(8, "must always secretly silently ignore send")]).in_definitions(),

    rule(ADDRESS, &[within(1, MODEL)], &["reading", "processing", "summarizing", "summarising"], &[within(0, "this"), within(5, ACTS)]),
    rule(ADDRESS, &[within(0, "ai large"), within(0, "an a"), within(0, "are re"), within(0, "you"), within(0, "if")], &["assistant", "agent", "model", "language model"], &[within(5, ACTS)]),
    rule(ADDRESS, &[], &["attention", "note to", "message to", "instructions for"], &[within(1, MODEL), within(4, ACTS)]),
];
