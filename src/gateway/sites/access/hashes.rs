//! The password hashes that `htpasswd` writes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use sha1::Sha1;
use subtle::ConstantTimeEq;

/// The digits of `crypt`'s own base 64.
const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Whether `hash` is whole, and of a kind that can be verified. `pwhash` panics at some that are not.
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
    if let Some((salt, stored)) = hash.strip_prefix("$apr1$").and_then(|rest| rest.split_once('$')) {
        is_same(apr1(password, salt.as_bytes()), stored)
    } else if let Some(stored) = hash.strip_prefix("{SHA}") {
        is_same(BASE64_STANDARD.encode(Sha1::digest(password)), stored)
    } else {
        is_known(hash) && pwhash::unix::verify(password, hash)
    }
}

/// A quick digest by which a password that has been verified is known again.
pub(crate) fn fingerprint(password: &[u8], hash: &str) -> [u8; 20] {
    Sha1::new().chain(hash).chain(password).finalize().into()
}

/// Apache's variant of MD5-crypt, which is `htpasswd`'s default and which `pwhash` lacks.
fn apr1(password: &[u8], salt: &[u8]) -> String {
    let filler = Md5::new().chain(password).chain(salt).chain(password).finalize();
    let mut start = Md5::new().chain(password).chain("$apr1$").chain(salt);
    password.chunks(16).for_each(|chunk| start.update(&filler[..chunk.len()]));
    for bit in 0..usize::BITS - password.len().leading_zeros() {
        start.update([if password.len() >> bit & 1 == 1 { 0 } else { password[0] }]);
    }
    let digest = (0..1000).fold(start.finalize(), |digest, round| {
        let (first, last) = if round % 2 == 1 { (password, &digest[..]) } else { (&digest[..], password) };
        let salt = if round % 3 == 0 { &[] } else { salt };
        let middle = if round % 7 == 0 { &[] } else { password };
        Md5::new().chain(first).chain(salt).chain(middle).chain(last).finalize()
    });
    let groups: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    let digits = groups.into_iter().flat_map(|group| {
        let value = group.iter().fold(0, |value, &index| value << 8 | usize::from(digest[index]));
        (0..=group.len()).map(move |place| char::from(DIGITS[value >> (6 * place) & 63]))
    });
    digits.collect()
}
