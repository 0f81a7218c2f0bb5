//! Encryption for what is stored: a version byte, a nonce, and ChaCha20-Poly1305 ciphertext.
//! `context` binds it to its place, so that it cannot be moved to another.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

const VERSION: u8 = 1;

pub fn seal(key: &[u8], context: &[u8], plain: &[u8]) -> Result<Vec<u8>, String> {
    let (nonce, mut sealed) = (crate::id::random::<NONCE_LEN>()?, plain.to_vec());
    let done = cipher(key).and_then(|cipher| {
        cipher
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(context),
                &mut sealed,
            )
            .ok()
    });
    done.map(|()| [&[VERSION], nonce.as_slice(), &sealed].concat())
        .ok_or("the key is not one of 32 bytes".into())
}

pub fn open(key: &[u8], context: &[u8], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
    let [VERSION, rest @ ..] = sealed.as_mut_slice() else { return None };
    let (nonce, ciphertext) = rest.split_first_chunk_mut()?;
    Some(
        cipher(key)?
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), ciphertext)
            .ok()?
            .to_vec(),
    )
}

fn cipher(key: &[u8]) -> Option<LessSafeKey> {
    UnboundKey::new(&CHACHA20_POLY1305, key).ok().map(LessSafeKey::new)
}
