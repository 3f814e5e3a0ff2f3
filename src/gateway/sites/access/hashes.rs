//! The password hashes that `htpasswd` writes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use sha_crypt::{Params, sha256_crypt, sha512_crypt};
use sha1::Sha1;
use subtle::ConstantTimeEq;

/// The digits of `crypt`'s own base 64.
const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Whether `hash` is whole, and of a kind that can be verified.
pub(crate) fn is_known(hash: &str) -> bool {
    let is_digits = |text: &str| text.bytes().all(|byte| DIGITS.contains(&byte));
    let is_digest = |text: &str, length| text.len() == length && is_digits(text);
    let is_rounds = |text: &str| text.strip_prefix("rounds=").is_some_and(|it| it.parse::<u32>().is_ok());
    if let Some(digest) = hash.strip_prefix("{SHA}") {
        return BASE64_STANDARD.decode(digest).is_ok_and(|digest| digest.len() == 20);
    }
    let mut fields: Vec<_> = hash.splitn(6, '$').collect();
    if matches!(fields[..], ["", "5" | "6", rounds, _, _] if is_rounds(rounds)) {
        fields.remove(2);
    }
    match fields[..] {
        [des] => is_digest(des, 13),
        ["", "2a" | "2b" | "2y", cost, rest] => {
            cost.len() == 2 && is_digits(cost) && matches!(cost.parse(), Ok(4..=31_u8)) && is_digest(rest, 53)
        }
        ["", "apr1", salt, digest] => {
            salt.bytes().all(|byte| byte.is_ascii_graphic()) && is_digest(digest, 22)
        }
        ["", "1", salt, digest] => is_digits(salt) && is_digest(digest, 22),
        ["", "5", salt, digest] => is_digits(salt) && is_digest(digest, 43),
        ["", "6", salt, digest] => is_digits(salt) && is_digest(digest, 86),
        _ => false,
    }
}

pub(crate) fn verify(password: &[u8], hash: &str) -> bool {
    let is_same = |computed: String, stored: &str| bool::from(computed.as_bytes().ct_eq(stored.as_bytes()));
    if let Some(stored) = hash.strip_prefix("{SHA}") {
        return is_same(BASE64_STANDARD.encode(Sha1::digest(password)), stored);
    }
    match hash.split('$').collect::<Vec<_>>()[..] {
        _ if !is_known(hash) => false,
        [_] => crypt3_rs::crypt::unix::verify(password, hash),
        [_, kind @ ("1" | "apr1"), salt, stored] => {
            is_same(md5_crypt(password, kind, salt.as_bytes()), stored)
        }
        [_, kind @ ("5" | "6"), salt, stored] => {
            is_same(sha_crypt(password, kind, salt, Params::default()), stored)
        }
        [_, kind @ ("5" | "6"), rounds, salt, stored] => {
            let params =
                rounds.trim_start_matches("rounds=").parse().ok().and_then(|it| Params::new(it).ok());
            params.is_some_and(|params| is_same(sha_crypt(password, kind, salt, params), stored))
        }
        _ => bcrypt::verify(password, hash).unwrap_or(false),
    }
}

/// A quick digest by which a password that has been verified is known again.
pub(crate) fn fingerprint(password: &[u8], hash: &str) -> [u8; 20] {
    Sha1::new().chain_update(hash).chain_update(password).finalize().into()
}

/// The digest of SHA-crypt. The crate's own verifier refuses an empty salt, which `crypt` allows.
fn sha_crypt(password: &[u8], kind: &str, salt: &str, params: Params) -> String {
    let (digest, rotation, last): (Vec<u8>, _, &[usize]) = match kind {
        "5" => (sha256_crypt(password, salt.as_bytes(), params).into(), 2, &[31, 30]),
        _ => (sha512_crypt(password, salt.as_bytes(), params).into(), 1, &[63]),
    };
    let third = digest.len() / 3;
    let group = |index: usize| [0, 1, 2].map(|place| index + (place + index * rotation) % 3 * third);
    let groups: Vec<_> = (0..third).map(group).collect();
    encode(&digest, groups.iter().map(|group| &group[..]).chain([last]))
}

/// The digest of MD5-crypt, of which `htpasswd`'s default is the variant `apr1`.
fn md5_crypt(password: &[u8], kind: &str, salt: &[u8]) -> String {
    let filler = Md5::new().chain_update(password).chain_update(salt).chain_update(password).finalize();
    let mut start = Md5::new().chain_update(password).chain_update(format!("${kind}$")).chain_update(salt);
    password.chunks(16).for_each(|chunk| start.update(&filler[..chunk.len()]));
    for bit in 0..usize::BITS - password.len().leading_zeros() {
        start.update([if password.len() >> bit & 1 == 1 { 0 } else { password[0] }]);
    }
    let digest = (0..1000).fold(start.finalize(), |digest, round| {
        let (first, last) = if round % 2 == 1 { (password, &digest[..]) } else { (&digest[..], password) };
        let salt = if round % 3 == 0 { &[] } else { salt };
        let middle = if round % 7 == 0 { &[] } else { password };
        Md5::new().chain_update(first).chain_update(salt).chain_update(middle).chain_update(last).finalize()
    });
    let groups: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    encode(&digest, groups.into_iter())
}

/// Writes the bytes of `digest` in `crypt`'s base 64, in the order that `groups` of their indices give.
fn encode<'a>(digest: &[u8], groups: impl Iterator<Item = &'a [usize]>) -> String {
    let digits = groups.flat_map(|group| {
        let value = group.iter().fold(0, |value, &index| value << 8 | usize::from(digest[index]));
        (0..=group.len()).map(move |place| char::from(DIGITS[value >> (6 * place) & 63]))
    });
    digits.collect()
}
