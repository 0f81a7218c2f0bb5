//! Fake secrets for tests, put together at run time so that no file holds one.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::Kind;

pub(crate) fn random(length: usize) -> String {
    let alphabet: Vec<char> = ('a'..='z').chain('A'..='Z').chain('0'..='9').collect();
    (0..length).map(|index| alphabet[(index * 23 + length) % alphabet.len()]).collect()
}

pub(crate) fn card() -> String {
    format!("4{}", "1".repeat(15))
}

pub(crate) fn pem(body: &str) -> String {
    let marker = |word: &str| format!("-----{word} RSA {} KEY-----", "PRIVATE");
    format!("{}\n{body}\n{}", marker("BEGIN"), marker("END"))
}

/// Each is a kind, the text before the secret, the secret, and the text after it.
pub(crate) fn all() -> Vec<(Kind, &'static str, String, &'static str)> {
    let token = |kind, prefix: &str, length| (kind, "", format!("{prefix}{}", random(length)), "");
    let part = |json: &str| URL_SAFE_NO_PAD.encode(json);
    let jwt = [part(r#"{"alg":"HS256"}"#), part(r#"{"sub":"1"}"#), random(43)].join(".");
    vec![
        (Kind::AwsKeyId, "", format!("AKIA{}", random(16).to_uppercase()), ""),
        (Kind::AwsSecretKey, "aws_secret_access_key = ", random(40), ""),
        token(Kind::GcpKey, "AIza", 35),
        token(Kind::GcpKey, "ya29.", 80),
        (Kind::GcpServiceAccount, r#""private_key_id": ""#, "0a1b2".repeat(8), "\""),
        token(Kind::GithubToken, "ghp_", 36),
        token(Kind::GithubToken, "github_pat_", 82),
        token(Kind::GitlabToken, "glpat-", 20),
        token(Kind::SlackToken, "xoxb-12345-67890-", 24),
        token(Kind::StripeKey, "sk_live_", 24),
        token(Kind::AnthropicKey, "sk-ant-api03-", 95),
        token(Kind::OpenaiKey, "sk-proj-", 120),
        token(Kind::NpmToken, "npm_", 36),
        token(Kind::PypiToken, "pypi-AgE", 150),
        token(Kind::HuggingfaceToken, "hf_", 34),
        (Kind::ServiceToken, "", format!("SG.{}.{}", random(22), random(43)), ""),
        (Kind::Jwt, "", jwt, ""),
        (Kind::PrivateKey, "", pem(&[random(64), random(64), random(12)].join("\n")), ""),
        (Kind::PrivateKey, "", pem(&random(64)).replace('\n', "\\n"), ""),
        (Kind::UrlPassword, "postgres://app:", format!("p@{}", random(9)), "@db.example.com/main"),
        (Kind::Authorization, "Bearer ", random(32), ""),
        (Kind::Authorization, "Basic ", URL_SAFE_NO_PAD.encode("user:pass"), ""),
        (Kind::Authorization, "authorization: token ", random(12), ""),
        (Kind::Password, "PGPASSWORD=", "swordfish".into(), " psql"),
        (Kind::Password, "Server=db;Pwd=", random(9), ";"),
        (Kind::Password, "password = '", "correct hörse battery".into(), "'"),
        (Kind::Credential, "api_key: ", random(20), ""),
        (Kind::Credential, "login --token ", random(20), ""),
        (Kind::Card, "", card(), ""),
        (Kind::Card, "", ["3782", "822463", "10005"].join(" "), " 12/30"),
        (Kind::Iban, "", ["GB82", "WEST", "1234", "5698", "7654", "32"].join(" "), ""),
        (Kind::Iban, "", ["DE89", "370400440532013000"].concat(), ""),
        (Kind::Email, "<", "first.last+tag@example.co.uk".into(), ">"),
        (Kind::Ssn, "", ["078", "05", "1120"].join("-"), ""),
    ]
}
