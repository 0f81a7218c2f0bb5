//! `ferrule install`, `uninstall` and `doctor`, on each client's kind of file.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use serde_json::{Value, json};

use crate::support::{
    Back, Client, Control, Db, Home, LEGACY, Proxy, Ran, Route, Server, each, message::parse, run,
};

const DESKTOP: &str = "{\"mcpServers\":{\"files\":{\"command\":\"npx\",\"args\":[\"-y\",\"server\"]},\"bare\":{\"command\":\"/opt/bare\"},\"empty\":{\"command\":\"x\",\"args\":[]}},\"theme\":1.50}";
const CLAUDE: &str = r#"{
  "numStartups": 3,
  "projects": {
    "/work/a": {"mcpServers": {"db": {"type": "stdio", "command": "${DB:-psql-mcp}", "args": ["${URL}"], "env": {}}}}
  },
  "mcpServers": {
    "remote": {
      "type": "sse",
      "url": "https://mcp.example.com/sse",
      "headers": {
        "X-Team": "blue",
        "Authorization": "Bearer ${TOKEN}"
      }
    }
  }
}
"#;
const VS_CODE: &str = "// mine\r\n{\r\n\t\"inputs\": [{\"id\": \"key\"}],\r\n\t\"servers\": {\r\n\t\t\"my/notes\": {\r\n\t\t\t\"command\": \"node\", // pinned\r\n\t\t\t\"args\": [\r\n\t\t\t\t\"a.js\", /* why */\r\n\t\t\t\t\"${input:key}\",\r\n\t\t\t],\r\n\t\t\t\"dev\": {\"watch\": true},\r\n\t\t},\r\n\t},\r\n}\r\n";
const CODEX: &str = r#"model = "gpt-5" # mine

[mcp_servers.docs]
command = "docs-mcp" # local
startup_timeout_sec = 20

[mcp_servers.docs.env]
LANG = "C"

[mcp_servers.figma]
url = "https://mcp.example.com/mcp"
bearer_token_env_var = "FIGMA"
env_http_headers = { "X-Org" = "ORG" }

[mcp_servers.figma.http_headers]
X-Region = "eu"
"#;
const GEMINI: &str = "{ /* mine */ \"mcpServers\": {\"web\": {\"httpUrl\": \"https://mcp.example.com/mcp\", \"timeout\": 5}}}";
const FILES: [(&str, &str, &str); 6] = [
    ("user/.config/Claude/claude_desktop_config.json", "claude-desktop", DESKTOP),
    ("user/.claude.json", "claude-code", CLAUDE),
    (".cursor/mcp.json", "cursor", DESKTOP),
    (".vscode/mcp.json", "vscode", VS_CODE),
    ("user/.codex/config.toml", "codex", CODEX),
    (".gemini/settings.json", "gemini", GEMINI),
];

fn put(home: &Home, name: &str, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(home.path(name).parent().unwrap()).unwrap();
    fs::write(home.path(name), bytes).unwrap();
}

fn get(home: &Home, name: &str) -> String {
    fs::read_to_string(home.path(name)).unwrap()
}

/// As a user whose own folder is inside the test's.
fn ferrule(home: &Home, words: &str) -> Ran {
    let mut command = home.ferrule();
    ["XDG_CONFIG_HOME", "CODEX_HOME", "CLAUDE_CONFIG_DIR"]
        .iter()
        .for_each(|name| _ = command.env_remove(name));
    run(command.env("HOME", home.path("user")).args(words.split(' ')))
}

#[test]
fn all_six_clients_are_found_wrapped_once_and_given_back_byte_for_byte() {
    let home = Home::new();
    FILES.iter().for_each(|(name, _, text)| put(&home, name, text));
    assert!(ferrule(&home, "install --yes").ok().contains("BLOCKS NOTHING"));
    let installed = FILES.map(|(name, ..)| get(&home, name));
    for ((_, agent, original), text) in FILES.iter().zip(&installed) {
        assert!(text.contains(&format!(r#""proxy", "--observe", "--agent", "{agent}""#)), "{text}");
        for kept in [
            "// mine",
            "# mine",
            "/* mine */",
            "// pinned",
            "/* why */",
            "# local",
            "1.50",
            "${input:key}",
            "Bearer ${TOKEN}",
            "${DB:-psql-mcp}",
            "\"watch\"",
        ] {
            assert_eq!(text.contains(kept), original.contains(kept), "{kept} in {text}");
        }
    }
    assert!(
        ["\nurl", "http_headers", "bearer_token"].iter().all(|key| !installed[4].contains(key)),
        "Codex takes no mix of keys: {}",
        installed[4]
    );
    assert_eq!(ferrule(&home, "install --yes").ok().matches("nothing to change").count(), 6);

    home.write("policy.yaml", "allowed_tools: []");
    assert!(!ferrule(&home, "install --policy policy.yaml --yes").ok().contains("BLOCKS NOTHING"));
    assert!(FILES.iter().all(|(name, ..)| get(&home, name).contains("--policy")
        && !get(&home, name).contains("--observe")));
    assert_eq!(
        ferrule(&home, "install --yes").ok().matches("nothing to change").count(),
        6,
        "installing again loosens nothing"
    );

    ferrule(&home, "uninstall --yes").ok();
    FILES.iter().for_each(|(name, _, text)| assert_eq!(get(&home, name), *text));
}

#[test]
fn what_was_changed_meanwhile_survives_uninstalling() {
    each(FILES, |(name, _, text)| {
        let (home, remark) =
            (Home::new(), if name.ends_with("toml") { "# later\n" } else { "// later\n" });
        put(&home, name, text);
        ferrule(&home, "install --yes").ok();
        put(&home, name, format!("{remark}{}", get(&home, name)));
        ferrule(&home, "uninstall --yes").ok();
        assert_eq!(get(&home, name), format!("{remark}{text}"));
    });
}

#[test]
fn a_file_keeps_its_encoding_its_permissions_and_its_link() {
    let utf16: Vec<u8> =
        format!("\u{feff}{VS_CODE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files = [
        utf16,
        format!("\u{feff}{DESKTOP}").into(),
        [b"// caf\xe9\n", DESKTOP.as_bytes()].concat(),
    ];
    each(files, |bytes| {
        let home = Home::new();
        put(&home, "dotfiles/mcp", &bytes);
        fs::set_permissions(home.path("dotfiles/mcp"), fs::Permissions::from_mode(0o640)).unwrap();
        symlink(home.path("dotfiles/mcp"), home.path(".mcp.json")).unwrap();
        ferrule(&home, "install --yes").ok();
        let written = fs::read(home.path("dotfiles/mcp")).unwrap();
        assert!(
            written.len() > bytes.len()
                && written[..8] == bytes[..8]
                && home.path(".mcp.json").is_symlink()
        );
        assert_eq!(
            home.path("dotfiles/mcp").metadata().unwrap().permissions().mode() & 0o777,
            0o640
        );
        ferrule(&home, "uninstall --yes").ok();
        assert_eq!(
            (
                fs::read(home.path("dotfiles/mcp")).unwrap(),
                fs::read_dir(home.path("dotfiles")).unwrap().count()
            ),
            (bytes, 1)
        );
    });
}

#[test]
fn nothing_changes_without_a_yes_and_no_secret_is_shown_or_stored_in_clear() {
    let (home, secret) = (Home::new(), ferrule_api::id::new("word").unwrap());
    let text = json!({"mcpServers": {"a": {"command": "a", "env": {"K": secret}}, "b": {"url": "https://example.com", "headers": {"X-K": secret}}, "c": {"url": "https://example.com", "oauth": {}}}}).to_string();
    put(&home, ".mcp.json", &text);
    let mut declined = Command::new("sh");
    declined.args([
        "-c",
        r#"echo n | "$0" install --config .mcp.json"#,
        env!("CARGO_BIN_EXE_ferrule"),
    ]);
    let declined = run(declined.current_dir(home.path("")).env("FERRULE_HOME", home.state()));
    assert_eq!((declined.code, get(&home, ".mcp.json")), (Some(1), text));
    assert!(
        declined.stdout.contains("--upstream")
            && !declined.stdout.contains(&secret)
            && declined.stderr.contains("`c` is left as it is"),
        "{declined:?}"
    );
    assert!(ferrule(&home, "install --yes").ok().contains("NOT guarded: 1"));
    assert!(
        home.state_files()
            .iter()
            .all(|file| !String::from_utf8_lossy(&fs::read(file).unwrap()).contains(&secret))
    );

    put(&home, ".cursor/mcp.json", format!("{{\n\"a\": \"{secret}\" \"b\"}}"));
    let broken = ferrule(&home, "uninstall --yes");
    assert!(
        broken.code == Some(2)
            && broken.stderr.contains(".cursor/mcp.json, line 2")
            && !broken.stderr.contains(&secret),
        "{broken:?}"
    );
    assert!(!get(&home, ".mcp.json").contains("proxy"));
}

/// As a client would: with the entry's own variables, and no others.
pub(crate) fn launch(entry: &Value) -> (Client, Proxy) {
    let mut command = Command::new(entry["command"].as_str().unwrap());
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .args(entry["args"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()));
    command.envs(
        entry["env"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| (name, value.as_str().unwrap())),
    );
    let mut proxy = Proxy::start(&mut command);
    (Client::connect(&mut proxy, Route::PLAIN), proxy)
}

#[test]
fn a_wrapped_http_server_gets_its_headers_and_answers_to_control() {
    let (control, server, home) =
        (Control::start(Db::Sqlite), Server::start(Back::Json, true, false), Home::new());
    let key = control.bot("allowed_tools: [echo]");
    put(&home, ".mcp.json", json!({"mcpServers": {"web": {"type": "http", "url": server.url(), "headers": {"X-Team": "blue"}}}}).to_string());
    run(home
        .ferrule()
        .args([
            "install",
            "--config",
            ".mcp.json",
            "--control",
            &control.url(),
            "--agent",
            "bot",
            "--yes",
        ])
        .env("FERRULE_API_KEY", &key))
    .ok();
    assert!(!get(&home, ".mcp.json").contains(&key));
    let (mut client, _proxy) = launch(&parse(&get(&home, ".mcp.json"))["mcpServers"]["web"]);
    client.send(&Route::PLAIN.call(1, "echo", "{}"));
    assert_eq!(server.next().head.get("x-team"), Some("blue"));
    control.audited("tool.invoked", 1);
    ferrule(&home, "doctor").ok();
    control.kill();
    assert!(ferrule(&home, "doctor").stdout.contains("is control running?"));
}

#[test]
fn the_doctor_says_what_is_wrong_with_each_server() {
    let (home, server) = (Home::new(), Server::start(Back::Stdio, true, false).speak_only(LEGACY));
    let shell = |script: &str| json!({"command": "sh", "args": ["-c", script]});
    let servers = json!({
        "good": server.entry(), "hidden": server.entry(), "missing": {"command": "no-such-program"}, "dies": shell("exit 3"), "silent": shell("cat > /dev/null"),
        "unset": {"command": "sh", "env": {"K": "${NOT_SET_ANYWHERE}"}}, "asks": {"command": "sh", "args": ["${input:key}"]},
    });
    put(&home, ".mcp.json", json!({"mcpServers": servers}).to_string());
    home.write("policy.yaml", "allowed_tools: [good/echo]");
    ferrule(&home, "install --policy policy.yaml --yes").ok();
    let examined = ferrule(&home, "doctor --json --timeout 3");
    assert_eq!(examined.code, Some(1));
    let reports: Vec<Value> = examined.stdout.lines().map(parse).collect();
    for (name, field, says) in [
        ("good", "notes", "offers 1 of"),
        ("hidden", "problems", "allows none"),
        ("missing", "problems", "not found on PATH"),
        ("dies", "problems", "code 3"),
        ("silent", "problems", "did not answer"),
        ("unset", "problems", "NOT_SET_ANYWHERE is not set"),
        ("asks", "notes", "only its client"),
    ] {
        let report = reports.iter().find(|report| report["server"] == name).unwrap();
        assert!(
            report[field].to_string().contains(says)
                && (field == "problems") == (report["problems"] != json!([])),
            "{report}"
        );
    }
}

#[test]
fn completions_load_in_their_shell() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(ferrule policy re); COMP_CWORD=2; _ferrule ferrule re policy; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        run(Command::new("bash").args(["-c", script, env!("CARGO_BIN_EXE_ferrule")])).ok(),
        "replay\n"
    );
}
