//! The kinds of secret, and sets of them.

use std::ops::BitOr;

/// Within the credentials, the surer kind comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    PrivateKey,
    AwsKeyId,
    AwsSecretKey,
    GcpKey,
    GcpServiceAccount,
    GithubToken,
    GitlabToken,
    SlackToken,
    StripeKey,
    AnthropicKey,
    OpenaiKey,
    NpmToken,
    PypiToken,
    HuggingfaceToken,
    /// A token with the prefix of some other service.
    ServiceToken,
    Jwt,
    UrlPassword,
    Authorization,

    Password,
    Credential,

    Card,
    Iban,

    Email,
    Ssn,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::PrivateKey => "private_key",
            Self::AwsKeyId => "aws_key_id",
            Self::AwsSecretKey => "aws_secret_key",
            Self::GcpKey => "gcp_key",
            Self::GcpServiceAccount => "gcp_service_account",
            Self::GithubToken => "github_token",
            Self::GitlabToken => "gitlab_token",
            Self::SlackToken => "slack_token",
            Self::StripeKey => "stripe_key",
            Self::AnthropicKey => "anthropic_key",
            Self::OpenaiKey => "openai_key",
            Self::NpmToken => "npm_token",
            Self::PypiToken => "pypi_token",
            Self::HuggingfaceToken => "huggingface_token",
            Self::ServiceToken => "service_token",
            Self::Jwt => "jwt",
            Self::UrlPassword => "url_password",
            Self::Authorization => "authorization",
            Self::Password => "password",
            Self::Credential => "credential",
            Self::Card => "card",
            Self::Iban => "iban",
            Self::Email => "email",
            Self::Ssn => "ssn",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kinds(u32);

impl Kinds {
    /// Known by their own shape.
    pub const SURE_CREDENTIALS: Self = Self::between(Kind::PrivateKey, Kind::Authorization);
    /// Known only by the name they are given, as in `password=…`.
    #[cfg(test)]
    pub(crate) const LIKELY_CREDENTIALS: Self = Self::between(Kind::Password, Kind::Credential);
    pub(crate) const CREDENTIALS: Self = Self::between(Kind::PrivateKey, Kind::Credential);
    pub(crate) const ACCOUNT_NUMBERS: Self = Self::between(Kind::Card, Kind::Iban);
    #[cfg(test)]
    pub(crate) const PERSONAL: Self = Self::between(Kind::Email, Kind::Ssn);
    pub const ALL: Self = Self::between(Kind::PrivateKey, Kind::Ssn);

    const fn between(first: Kind, last: Kind) -> Self {
        Self((2 << last as u32) - (1 << first as u32))
    }

    pub fn contains(self, kind: Kind) -> bool {
        self.0 & 1 << kind as u32 != 0
    }
}

impl BitOr for Kinds {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
