//! Paths, sizes and counts as text for people.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

/// File name bytes as one line of text. Backslashes, control characters and
/// bytes that are not UTF-8 are escaped, so no name can forge output.
pub fn name(bytes: &[u8]) -> String {
    let mut out = String::new();
    let escape = |out: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => out.push_str("\\\\"),
                c if c.is_control() => escape(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => out.push(c),
            }
        }
        escape(&mut out, chunk.invalid());
    }
    out
}

/// The bytes that [`name`] writes as `text`.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let (mut bytes, hex) = (Vec::new(), |digits: &[u8]| {
        u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    });
    loop {
        let byte;
        (byte, text) = match text {
            [b'\\', b'x', high, low, rest @ ..] if let Some(byte) = hex(&[*high, *low]) => {
                (byte, rest)
            }
            [b'\\', byte @ b'\\', rest @ ..] | [byte, rest @ ..] => (*byte, rest),
            [] => return bytes,
        };
        bytes.push(byte);
    }
}

pub fn path(path: &Path) -> String {
    name(path.as_os_str().as_bytes())
}

/// Text from [`name`] as one word that bash reads back as the original bytes.
pub fn shell_word(text: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || "/._-+:=@,".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        text.to_owned()
    } else if text.contains(['\\', '\'']) {
        format!("$'{}'", text.replace('\'', "\\'"))
    } else {
        format!("'{text}'")
    }
}

pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog2() as usize / 10 {
        0 => format!("{bytes} B"),
        unit => format!(
            "{:.1} {}",
            bytes as f64 / (1u64 << (10 * unit)) as f64,
            UNITS[unit - 1]
        ),
    }
}

/// A size such as 65536, 64k, 8M or 8MiB. All units are binary.
pub fn parse_size(typed: &str) -> Option<u64> {
    let lower = typed.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(
        lower
            .find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(lower.len()),
    );
    let shift = match unit.trim_start() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    number
        .parse::<f64>()
        .ok()
        .zip(shift)
        .map(|(number, shift)| (number * (1u64 << shift) as f64) as u64)
}

const TIME_UNITS: [(&str, u64); 5] = [("d", 86_400), ("h", 3600), ("m", 60), ("min", 60), ("s", 1)];

/// A span of time such as 90s, 30m, 12h or 2d.
pub fn parse_span(typed: &str) -> Option<Duration> {
    let (number, unit) = typed.split_at(typed.find(|c: char| !c.is_ascii_digit())?);
    let (_, seconds) = TIME_UNITS.into_iter().find(|(name, _)| *name == unit)?;
    Some(Duration::from_secs(
        u64::from(number.parse::<u32>().ok()?) * seconds,
    ))
}

/// Whole seconds, as [`parse_span`] takes them.
pub fn span(span: Duration) -> String {
    let divides = |(_, seconds): &(_, u64)| span.as_secs().is_multiple_of(*seconds);
    let (unit, seconds) = TIME_UNITS
        .into_iter()
        .find(divides)
        .expect("one divides all");
    format!("{}{unit}", span.as_secs() / seconds)
}

/// Whether that can name a pool or a group. Such a name needs no quoting anywhere.
pub fn is_name(typed: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    typed.starts_with(|it: char| it.is_ascii_alphanumeric())
        && typed.len() <= 64
        && typed.bytes().all(is_plain)
}

/// "1 disk", "2 disks".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(0);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_one_line_of_text() {
        assert_eq!(name("café 1.jpg".as_bytes()), "café 1.jpg");
        assert_eq!(name(b"a\nb\x1b[31m\xff\\"), "a\\x0ab\\x1b[31m\\xff\\\\");
        let odd = b"a\nb\xff\\x41\\";
        assert_eq!(unescape(name(odd).as_bytes()), odd);
    }

    #[test]
    fn shell_words_are_quoted_only_when_needed() {
        assert_eq!(shell_word("/mnt/d1"), "/mnt/d1");
        assert_eq!(shell_word("/mnt/my disk"), "'/mnt/my disk'");
        assert_eq!(shell_word(&name(b"it's\xff")), "$'it\\'s\\xff'");
    }

    #[test]
    fn sizes_use_binary_units() {
        assert_eq!(
            [0, 1023, 1536, 8 << 20].map(size),
            ["0 B", "1023 B", "1.5 KiB", "8.0 MiB"]
        );
        assert_eq!(size(u64::MAX), "16.0 EiB");
    }
}
