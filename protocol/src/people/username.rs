//! The name by which apps know an account. Apps hand over data by name, so no user chooses one.

use uuid::Uuid;

use crate::{Code, Refusal};

/// Crockford's digits, which leave out the letters that are easily misread.
const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const LENGTH: usize = 27;

/// An account's name until an operator gives it another: `u` and its whole id, so no two are alike.
/// The random end of the id comes first, where people look.
pub fn derived(account: &Uuid) -> [u8; LENGTH] {
    let digit = |place: usize| DIGITS.get((account.as_u128() >> (5 * place)) as usize & 31);
    std::array::from_fn(|index| index.checked_sub(1).and_then(digit).copied().unwrap_or(b'u'))
}

/// Refuses a name that cannot be given to `account`, whatever names are in use.
pub fn check(name: &str, account: &Uuid) -> Result<(), Refusal> {
    let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if !is_plain || !(1..=32).contains(&name.len()) {
        return Err(Code::Malformed.because("a username is 1 to 32 of a-z, 0-9 and -"));
    }
    let is_derived = name.len() == LENGTH
        && name.strip_prefix('u').is_some_and(|id| id.bytes().all(|byte| DIGITS.contains(&byte)));
    if is_derived && name.as_bytes() != derived(account) {
        return Err(Code::Conflict.because("that name is, was or will be another account's"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn the_derivation_never_changes() {
        let id = "019b4400-7d3c-7a52-9e61-3f0c2b8d5a17".parse().unwrap();
        assert_eq!(str::from_utf8(&derived(&id)), Ok("uqgptrng1z9rw999fw9z002dk10"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_bit_counts_and_only_the_owner_may_have_the_name(id: u128, bit in 0..128u32) {
            let (own, other) = (Uuid::from_u128(id), Uuid::from_u128(id ^ (1u128 << bit)));
            let name = String::from_utf8(derived(&own).into()).unwrap();
            prop_assert_eq!(check(&name, &own), Ok(()));
            prop_assert_eq!(check(&name, &other).unwrap_err().code, Code::Conflict);
        }
    }
}
