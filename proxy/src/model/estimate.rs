//! Counting tokens without a tokenizer. A reservation should err high, so digits, punctuation and
//! other scripts weigh more than the usual four bytes a token.

use ferrule_engine::json::{Json, Token};

/// For an image, a sound or a file whose size in tokens only the provider knows.
const ATTACHMENT: u64 = 2000;
const SHORTEST_ATTACHMENT_BYTES: usize = 4096;
const ATTACHMENT_BYTES_A_TOKEN: usize = 200;

pub(super) fn of_text(text: &str) -> u64 {
    let twelfths = |byte: u8| match byte {
        b'a'..=b'z' | b' ' => 3,
        0x80.. | b'A'..=b'Z' => 6,
        _ => 8,
    };
    text.bytes().map(twelfths).sum::<u64>().div_ceil(12)
}

pub(super) fn of_request(request: Json<'_>) -> u64 {
    let mut key = "";
    let weigh = |token| match token {
        Token::Key(name) => {
            key = name.text();
            of_text(key.trim_matches('"'))
        }
        Token::Scalar(value) => of_value(std::mem::take(&mut key), value.text().trim_matches('"')),
        Token::OpenObject => 2,
        _ => 0,
    };
    request.tokens().map(weigh).sum()
}

fn of_value(key: &str, text: &str) -> u64 {
    let key = key.trim_matches('"');
    let is_encoded = || text.len() >= SHORTEST_ATTACHMENT_BYTES && !text.contains(' ');
    match key {
        "data" | "file_data" | "url" | "image_url" if is_encoded() => {
            ATTACHMENT.max((text.len() / ATTACHMENT_BYTES_A_TOKEN) as u64)
        }
        "type" if matches!(text, "url" | "file" | "image_url" | "input_image" | "input_file") => {
            ATTACHMENT
        }
        // The provider's own sealed state, which stands for text a good deal shorter.
        "signature" | "encrypted_content" => text.len() as u64 / 5,
        _ => of_text(text),
    }
}
