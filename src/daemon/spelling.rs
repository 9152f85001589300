//! The ways in which people write several paths in one word.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::paths;

/// Braces yield no more than this.
const MOST: usize = 1024;

/// What `1..6`, `01..12`, `a..f` or `a,b` stand for.
fn choices(inside: &[u8]) -> Option<Vec<Vec<u8>>> {
    if inside.contains(&b',') {
        return Some(
            inside
                .split(|&byte| byte == b',')
                .map(<[u8]>::to_vec)
                .collect(),
        );
    }
    let (first, last) = str::from_utf8(inside).ok()?.split_once("..")?;
    let width = if first.starts_with('0') {
        first.len()
    } else {
        0
    };
    let all = match (
        first.parse::<u32>(),
        last.parse(),
        first.as_bytes(),
        last.as_bytes(),
    ) {
        (Ok(first), Ok(last), ..) => Vec::from_iter(
            (first..=last)
                .take(MOST)
                .map(|it| format!("{it:0width$}").into_bytes()),
        ),
        (_, _, &[first], &[last]) => (first..=last).map(|letter| vec![letter]).collect(),
        _ => return None,
    };
    (!all.is_empty()).then_some(all)
}

fn without_braces(word: &[u8]) -> Vec<Vec<u8>> {
    let mut words = vec![Vec::new()];
    for piece in word.split_inclusive(|&byte| byte == b'}') {
        let open = piece
            .iter()
            .rposition(|&byte| byte == b'{')
            .filter(|_| piece.ends_with(b"}"));
        let found = open
            .and_then(|open| Some((&piece[..open], choices(&piece[open + 1..piece.len() - 1])?)));
        let (stem, ends) = found.unwrap_or((piece, vec![Vec::new()]));
        let longer = words
            .iter()
            .flat_map(|word| ends.iter().map(move |end| [word, stem, end].concat()));
        words = longer.take(MOST).collect();
    }
    words
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// Commas and braces are part of a name that exists.
fn without_commas_or_braces(part: Vec<u8>) -> Vec<PathBuf> {
    let is_plain = !part.iter().any(|byte| b",{".contains(byte));
    if is_plain || paths::in_time(&[path(part.clone())], Path::exists)[0] != Some(false) {
        return vec![path(part)];
    }
    let (mut words, mut depth) = (vec![Vec::new()], 0);
    for (at, &byte) in part.iter().enumerate() {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        match byte == b',' && depth <= 0 && part.get(at + 1) == Some(&b'/') {
            true => words.push(Vec::new()),
            false => words.last_mut().expect("there is always one").push(byte),
        }
    }
    words
        .iter()
        .flat_map(|word| without_braces(word))
        .map(path)
        .collect()
}

/// The paths between colons, or between commas before a slash, with braces as in a shell. `\:` is a
/// colon in a name, and `regenfs:` in front means nothing. Wildcards are left as they are.
pub fn parts(word: &OsStr) -> Vec<PathBuf> {
    let (mut parts, word) = (vec![Vec::new()], word.as_encoded_bytes());
    for &byte in word.strip_prefix(b"regenfs:").unwrap_or(word) {
        let part = parts.last_mut().expect("there is always one");
        match byte {
            b':' if part.pop_if(|last| *last == b'\\').is_none() => parts.push(Vec::new()),
            _ => part.push(byte),
        }
    }
    parts
        .into_iter()
        .flat_map(without_commas_or_braces)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_braces_are_spelled_out() {
        for (word, expected) in [
            ("/n/d{08..10}/p", "/n/d08/p /n/d09/p /n/d10/p"),
            (
                "/n/{a..b}{1,2},/n/x:/n/y",
                "/n/a1 /n/a2 /n/b1 /n/b2 /n/x /n/y",
            ),
            ("{/n/a,/n/b}/p", "/n/a/p /n/b/p"),
            ("/n/a,b/{c}/{2..1}/}{", "/n/a,b/{c}/{2..1}/}{"),
        ] {
            assert_eq!(
                parts(word.as_ref()),
                Vec::from_iter(expected.split(' ').map(PathBuf::from))
            );
        }
        assert_eq!(parts("/n/{0..4000000000}{0..9}".as_ref()).len(), MOST);
        let existing = tempfile::Builder::new().suffix("{a,b}").tempdir().unwrap();
        assert_eq!(parts(existing.path().as_os_str()), [existing.path()]);
    }
}
