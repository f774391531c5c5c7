use super::fields::{Action, Field, Overflow, apply, set_bit};
use super::*;
use crate::types::store::Store;

#[test]
fn counts_and_positions_are_those_of_a_list_of_bits() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let (mut store, mut model, usual) = (Store::new(100), Vec::new(), random.bool());
        for _ in 0..200 {
            let (offset, new) = (random.usize(..model.len() + 2), usual ^ (random.u8(..30) == 0));
            model.resize(model.len().max((offset + 1).next_multiple_of(8)), false);
            let old = std::mem::replace(&mut model[offset], new);
            assert_eq!(store.on("k", |place| set_bit(place, offset as u64, new)), Ok(old));
            assert_eq!(store.on("k", |place| get(place, offset as u64)), Ok(new));

            let (is_in_bits, wanted) = (random.bool(), random.bool());
            let unit = if is_in_bits { 1 } else { 8 };
            let [start, end] = [(); 2].map(|()| random.usize(..model.len() / unit));
            let from_end = end as i64 - (model.len() / unit) as i64;
            let span = Span { start: start as i64, end: Some(from_end), is_in_bits };
            let mut bits = start * unit..(end + 1) * unit;
            let ones = bits.clone().filter(|&offset| model[offset]).count();
            assert_eq!(store.on("k", |place| count(place, span)), Ok(ones));
            let first = bits.find(|&offset| model[offset] == wanted).map(|offset| offset as u64);
            assert_eq!(store.on("k", |place| position(place, wanted, span)), Ok(first));
        }
    }
}

#[test]
fn a_signed_byte_at_any_offset_adds_as_an_i8_does() {
    let (mut store, mut random, mut model) = (Store::new(100), fastrand::Rng::with_seed(1), 0i8);
    let field = Field { offset: 13, width: 8, is_signed: true };
    for _ in 0..2000 {
        let step = random.i8(..);
        let (overflow, sum) = match random.u8(..3) {
            0 => (Overflow::Wrap, Some(model.wrapping_add(step))),
            1 => (Overflow::Saturate, Some(model.saturating_add(step))),
            _ => (Overflow::Fail, model.checked_add(step)),
        };
        model = sum.unwrap_or(model);
        let steps = [(field, Action::Add(step.into(), overflow)), (field, Action::Get)];
        let expected = vec![sum.map(i64::from), Some(model.into())];
        assert_eq!(store.on("k", |place| apply(place, &steps)), Ok(expected));
    }
}

#[test]
fn a_bit_that_stays_or_is_beyond_the_limit_changes_nothing() {
    let mut store = Store::new(100);
    store.on("k", |place| set_bit(place, 799, true)).unwrap();
    assert_eq!((store.on("k", |place| set_bit(place, 799, true)), store.changed), (Ok(true), 0));
    let too_large = Err(Error::TooLarge { bytes: 101, limit: 100 });
    assert_eq!((store.on("k", |place| set_bit(place, 800, true)), store.changed), (too_large, 0));
}
