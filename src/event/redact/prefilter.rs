//! A quick scan that tells which rules could match a text, so that ordinary text is read once and by no rule.
//!
//! The scan runs on every name and string of every body. Most texts are a few bytes long, so a call into a regular
//! expression would cost more than this whole scan.

/// How many bytes at the start of a hint are compared.
const WIDTH: usize = 4;

/// Searches for many hints at once, in any letter case, with the shift-and algorithm.
///
/// Each hint has a flag, which is one bit. A scan never misses a hint. It can report one that is not there, because
/// it compares only the first bytes, and because hints that share a flag get mixed.
pub(super) struct Prefilter {
    /// For each byte and each position in a hint: the flags of the hints that allow this byte there.
    allowed: Vec<[u64; WIDTH]>,
}

impl Prefilter {
    /// Takes each hint with its flag. An empty hint is found in every text.
    pub fn new<'a>(hints: impl IntoIterator<Item = (&'a str, u64)>) -> Self {
        let mut allowed = vec![[0; WIDTH]; 256];
        for (hint, flag) in hints {
            for position in 0..WIDTH {
                match hint.as_bytes().get(position) {
                    Some(byte) => {
                        allowed[usize::from(byte.to_ascii_lowercase())][position] |= flag;
                        allowed[usize::from(byte.to_ascii_uppercase())][position] |= flag;
                    }
                    None => {
                        for any_byte in &mut allowed {
                            any_byte[position] |= flag;
                        }
                    }
                }
            }
        }
        Self { allowed }
    }

    /// The flags of the hints that the text may contain.
    pub fn scan(&self, text: &str) -> u64 {
        // With the length known, the loop needs no bounds checks.
        let Some(allowed) = self.allowed.first_chunk::<256>() else { return u64::MAX };
        // The hints whose first one, two, three and four bytes have been seen.
        let (mut one, mut two, mut three, mut found) = (0, 0, 0, 0);
        let mut step = |byte: u8| {
            let [first, second, third, fourth] = allowed[usize::from(byte)];
            found |= three & fourth;
            (one, two, three) = (first, one & second, two & third);
        };
        for byte in text.bytes() {
            step(byte);
        }
        // The padding completes a short hint at the very end of the text.
        for byte in [0; WIDTH] {
            step(byte);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hints_are_found_anywhere_and_in_any_case() {
        let prefilter = Prefilter::new([("token", 1), ("pw", 2), ("@", 4)]);
        for (text, flags) in [("", 0), ("p w tok en", 0), ("myTOKEN", 1), ("db_Pw", 2), ("pwd é@", 6)] {
            assert_eq!(prefilter.scan(text), flags, "{text}");
        }
    }
}
