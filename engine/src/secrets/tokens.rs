//! Tokens that their issuer marks with a prefix.

use std::ops::Range;

use super::{Kind, Scan, UNBOUNDED, is_base64, is_word, runs};

/// What may follow a prefix.
#[derive(Clone, Copy)]
enum Body {
    /// Exactly so many capitals and digits.
    Capitals(usize),
    /// At least so many letters and digits.
    Plain(usize),
    /// As `Plain`, with `_` and `-`.
    Word(usize),
    /// As `Word`, with dots inside.
    Dotted(usize),
    /// The rest of a webhook's path.
    Path(usize),
    Jwt,
}

use Body::{Capitals, Dotted, Path, Plain, Word};

/// Where one prefix starts with another, the longer comes first.
const PREFIXES: &[(&[u8], Body, Kind)] = &[
    (b"AKIA", Capitals(16), Kind::AwsKeyId),
    (b"ASIA", Capitals(16), Kind::AwsKeyId),
    (b"AIza", Word(35), Kind::GcpKey),
    (b"GOCSPX-", Word(24), Kind::GcpKey),
    (b"ghp_", Plain(30), Kind::GithubToken),
    (b"gho_", Plain(30), Kind::GithubToken),
    (b"ghu_", Plain(30), Kind::GithubToken),
    (b"ghs_", Plain(30), Kind::GithubToken),
    (b"ghr_", Plain(30), Kind::GithubToken),
    (b"github_pat_", Word(40), Kind::GithubToken),
    (b"glpat-", Dotted(20), Kind::GitlabToken),
    (b"glrt-", Dotted(20), Kind::GitlabToken),
    (b"gldt-", Word(20), Kind::GitlabToken),
    (b"glptt-", Word(20), Kind::GitlabToken),
    (b"xoxb-", Word(20), Kind::SlackToken),
    (b"xoxp-", Word(20), Kind::SlackToken),
    (b"xoxa-", Word(20), Kind::SlackToken),
    (b"xoxc-", Word(20), Kind::SlackToken),
    (b"xoxe-", Word(20), Kind::SlackToken),
    (b"xoxr-", Word(20), Kind::SlackToken),
    (b"xoxs-", Word(20), Kind::SlackToken),
    (b"xapp-", Word(20), Kind::SlackToken),
    (b"com/services/T", Path(40), Kind::SlackToken),
    (b"sk_live_", Plain(16), Kind::StripeKey),
    (b"sk_test_", Plain(16), Kind::StripeKey),
    (b"rk_live_", Plain(16), Kind::StripeKey),
    (b"rk_test_", Plain(16), Kind::StripeKey),
    (b"whsec_", Plain(24), Kind::StripeKey),
    (b"sk-ant-", Word(20), Kind::AnthropicKey),
    (b"sk-or-v1-", Plain(32), Kind::ServiceToken),
    (b"sk-", Word(20), Kind::OpenaiKey),
    (b"npm_", Plain(36), Kind::NpmToken),
    (b"pypi-AgE", Word(40), Kind::PypiToken),
    (b"hf_", Plain(30), Kind::HuggingfaceToken),
    (b"dop_v1_", Plain(40), Kind::ServiceToken),
    (b"dckr_pat_", Word(24), Kind::ServiceToken),
    (b"shpat_", Plain(32), Kind::ServiceToken),
    (b"lin_api_", Plain(32), Kind::ServiceToken),
    (b"ntn_", Plain(40), Kind::ServiceToken),
    (b"gsk_", Plain(40), Kind::ServiceToken),
    (b"xai-", Plain(40), Kind::ServiceToken),
    (b"pplx-", Plain(40), Kind::ServiceToken),
    (b"glsa_", Word(32), Kind::ServiceToken),
    (b"sbp_", Plain(40), Kind::ServiceToken),
    (b"ATATT3", Word(40), Kind::ServiceToken),
    (b"AGE-SECRET-KEY-1", Plain(58), Kind::PrivateKey),
    (b"eyJ", Body::Jwt, Kind::Jwt),
];

/// Prefixes that end in a dot, and so stand just before the long word.
const DOTTED_PREFIXES: &[(&[u8], Kind)] = &[
    (b"ya29.", Kind::GcpKey),
    (b"ya29.c.", Kind::GcpKey),
    (b"SG.", Kind::ServiceToken),
    (b"hvs.", Kind::ServiceToken),
];

/// For each of the first three places and each byte, the prefixes that have that byte there.
#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static CANDIDATES: [[u64; 256]; 3] = {
    let mut table = [[0; 256]; 3];
    let mut index = 0;
    while index < PREFIXES.len() * 3 {
        let (prefix, place) = (index / 3, index % 3);
        table[place][PREFIXES[prefix].0[place] as usize] |= 1 << prefix;
        index += 1;
    }
    table
};

/// The first two and the next two bytes of every prefix: one pair stands at an even offset.
#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static PAIRS: [bool; 1 << 15] = {
    let mut table = [false; _];
    let mut index = 0;
    while index < PREFIXES.len() * 2 {
        let (prefix, place) = (PREFIXES[index / 2].0, index % 2);
        table[pair([prefix[place], prefix[place + 1]])] = true;
        index += 1;
    }
    table
};

const fn pair(bytes: [u8; 2]) -> usize {
    u16::from_le_bytes(bytes) as usize & 0x7fff
}

/// The first even offset that holds one of `PAIRS`.
fn first_pair(text: &[u8]) -> Option<usize> {
    let is_listed = |&bytes: &[u8; 2]| PAIRS.get(pair(bytes)) == Some(&true);
    let (pairs, _) = text.as_chunks();
    let is_clear =
        |eight: &&[[u8; 2]; 8]| !eight.iter().fold(false, |any, two| any | is_listed(two));
    let clear = 8 * pairs.as_chunks().0.iter().take_while(is_clear).count();
    Some(2 * (clear + pairs.get(clear..)?.iter().position(is_listed)?))
}

/// A body must show that it is random within this many bytes.
const SAMPLE: usize = 96;
const AWS_SECRET_LENGTH: usize = 40;
/// How far after its key id an AWS secret key needs no name to be known.
const AWS_PAIR_DISTANCE: usize = 128;

impl Scan<'_> {
    /// Looks through a long word, and returns how far it read.
    pub(super) fn tokens(&mut self, word: Range<usize>) -> usize {
        let Range { start, mut end } = word;
        if self.byte_before(start) == b'.'
            && let Some(end) = self.after_dotted_prefix(start)
        {
            return end;
        }
        let mut at = start;
        // Pairs are read from the second byte on, so a prefix starts at one or just before it.
        while let Some(offset) = first_pair(self.slice(at + 1..end)) {
            at += offset;
            at = self.token(at).or_else(|| self.token(at + 1)).unwrap_or(at + 2);
            if at > end {
                end = at + runs::length(self.from(at));
            }
        }
        end
    }

    fn token(&mut self, at: usize) -> Option<usize> {
        let having =
            |(table, &b): (&[u64; 256], &u8)| table.get(usize::from(b)).copied().unwrap_or(0);
        let start = self.from(at).first_chunk::<3>()?;
        let mut candidates =
            CANDIDATES.iter().zip(start).map(having).fold(u64::MAX, |all, some| all & some);
        while let Some(&(prefix, body, kind)) = PREFIXES.get(candidates.trailing_zeros() as usize) {
            candidates &= candidates - 1;
            // Short prefixes also end ordinary words, as in `task-` and `pdf_hf_`.
            if self.from(at).starts_with(prefix)
                && (prefix.len() > 3 || self.starts_word(at))
                && let Some(end) = self.body_end(at + prefix.len(), body)
            {
                if kind == Kind::AwsKeyId {
                    self.aws_secret_after(end);
                }
                return Some(self.report(kind, at..end));
            }
        }
        None
    }

    fn after_dotted_prefix(&mut self, start: usize) -> Option<usize> {
        let before = self.slice(0..start);
        let &(prefix, kind) =
            DOTTED_PREFIXES.iter().find(|(prefix, _)| before.ends_with(prefix))?;
        let at = Some(start - prefix.len()).filter(|&at| self.starts_word(at))?;
        let end = self.body_end(start, Dotted(24))?;
        Some(self.report(kind, at..end))
    }

    fn body_end(&self, at: usize, body: Body) -> Option<usize> {
        let (shortest, within): (usize, fn(u8) -> bool) = match body {
            Body::Jwt => return self.jwt_end(at),
            Capitals(length) => {
                let end =
                    self.forward(at, length + 1, |b| b.is_ascii_uppercase() || b.is_ascii_digit());
                return (end == at + length && is_varied(self.slice(at..end))).then_some(end);
            }
            Plain(shortest) => (shortest, |b| b.is_ascii_alphanumeric()),
            Word(shortest) => (shortest, is_word),
            Dotted(shortest) => (shortest, |b| is_word(b) || b == b'.'),
            Path(shortest) => (shortest, |b| b.is_ascii_alphanumeric() || b == b'/'),
        };
        if !runs::has_long_part(self.from(at)) {
            return None;
        }
        let sample = self.slice(at..self.forward(at, SAMPLE, within));
        (sample.len() >= shortest && looks_random(sample))
            .then(|| self.backward(self.forward(at, UNBOUNDED, within), 1, |b| b == b'.'))
    }

    /// The signature may be absent, as it is when the text has been cut short.
    fn jwt_end(&self, at: usize) -> Option<usize> {
        const LONGEST_HEADER: usize = 1024;
        let header_end = self.forward(at, LONGEST_HEADER, is_word);
        let claims = self.from(header_end);
        (claims.starts_with(b".ey") || claims.starts_with(b".ew")).then(|| {
            self.backward(
                self.forward(header_end, UNBOUNDED, |b| is_word(b) || b == b'.'),
                1,
                |b| b == b'.',
            )
        })
    }

    fn aws_secret_after(&mut self, id_end: usize) {
        for at in id_end + 1..id_end + AWS_PAIR_DISTANCE {
            if !is_base64(self.byte_before(at)) {
                let end = self.forward(at, AWS_SECRET_LENGTH + 1, is_base64);
                if is_aws_secret(self.slice(at..end)) {
                    self.report(Kind::AwsSecretKey, at..end);
                }
            }
        }
    }
}

pub(super) fn is_aws_secret(word: &[u8]) -> bool {
    word.len() == AWS_SECRET_LENGTH
        && word.iter().all(|&b| b.is_ascii_alphanumeric() || b == b'+' || b == b'/')
        && word.iter().filter(|b| b.is_ascii_uppercase()).count() >= 6
        && word.iter().any(u8::is_ascii_lowercase)
}

/// Whether this is more than a stand-in such as `XXXXXXXX`.
pub(super) fn is_varied(word: &[u8]) -> bool {
    word.iter().fold(0_u128, |seen, b| seen | 1 << (b & 127)).count_ones() >= 3
}

/// Tells a random body from a slug, whose parts are short or all of one case.
pub(super) fn looks_random(body: &[u8]) -> bool {
    let random_part = |part: &[u8]| {
        let count = |class: fn(&u8) -> bool| part.iter().filter(|b| class(b)).count();
        let (capitals, digits) = (count(u8::is_ascii_uppercase), count(u8::is_ascii_digit));
        let mixed_case = capitals >= 2 && capitals + digits < part.len();
        is_varied(part) && (part.len() >= 24 || (part.len() >= 10 && digits > 0) || mixed_case)
    };
    body.split(|b| !b.is_ascii_alphanumeric()).filter(|part| part.len() >= 6).any(random_part)
}
