//! Random operations on one key, compared with a model that keeps plain strings and lists.

use super::expiry::{self, Condition, Expiry};
use super::number::Fraction;
use super::*;
use crate::protocol::{ClusterTime, Head};

const NOW_MS: u64 = 1000;
const LIMIT: usize = 48;

fn absent() -> Draft {
    let time = ClusterTime { early_us: NOW_MS * 1000, late_us: NOW_MS * 1000 };
    let mut draft = Draft::new(Head::ABSENT, Bytes::new(), time, LIMIT);
    draft.must_stay_flat = true;
    draft
}

#[derive(Clone, Debug, PartialEq)]
enum Content {
    Text(Vec<u8>),
    Fields(Vec<hash::Pair>),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    content: Option<Content>,
    expires_at_ms: Option<u64>,
}

impl Model {
    fn of(draft: &Draft) -> Model {
        let content = draft.entry().map(|entry| match entry.kind {
            Kind::Hash => Content::Fields(hash::pairs(entry.value.clone()).collect()),
            _ => Content::Text(entry.value.to_vec()),
        });
        Model { content, expires_at_ms: expiry::get(draft).flatten() }
    }

    fn text(&self) -> Result<Option<Vec<u8>>, Error> {
        match &self.content {
            None => Ok(None),
            Some(Content::Text(text)) => Ok(Some(text.clone())),
            Some(Content::Fields(_)) => Err(Error::WrongType),
        }
    }

    fn fields(&self) -> Result<Vec<hash::Pair>, Error> {
        match &self.content {
            None => Ok(Vec::new()),
            Some(Content::Fields(fields)) => Ok(fields.clone()),
            Some(Content::Text(_)) => Err(Error::WrongType),
        }
    }

    fn field(&self, name: &Bytes) -> Result<Option<Bytes>, Error> {
        Ok(self.fields()?.into_iter().find(|(field, _)| field == name).map(|(_, value)| value))
    }

    /// Returns the size.
    fn store(&mut self, content: Content) -> Result<usize, Error> {
        let bytes = match &content {
            Content::Text(text) => text.len(),
            Content::Fields(fields) => fields.iter().map(|(f, v)| 8 + f.len() + v.len()).sum(),
        };
        if bytes > LIMIT {
            return Err(Error::TooLarge { bytes, limit: LIMIT });
        } else if content == Content::Fields(Vec::new()) {
            *self = Model::default();
        } else {
            self.content = Some(content);
        }
        Ok(bytes)
    }

    fn set_fields(&mut self, pairs: &[hash::Pair]) -> Result<usize, Error> {
        let mut fields = self.fields()?;
        let before = fields.len();
        for pair in pairs {
            match fields.iter_mut().find(|(field, _)| *field == pair.0) {
                Some(old) => *old = pair.clone(),
                None => fields.push(pair.clone()),
            }
        }
        let added = fields.len() - before;
        self.store(Content::Fields(fields)).map(|_| added)
    }
}

fn sum(old: Option<&[u8]>, step: i64, otherwise: Error) -> Result<i64, Error> {
    let text = String::from_utf8_lossy(old.unwrap_or(b"0"));
    let old = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
    (i128::from(old.ok_or(otherwise)?) + i128::from(step)).try_into().map_err(|_| Error::Overflow)
}

/// Does one operation to both, and requires the same result. Returns its error, if it has one.
fn step(draft: &mut Place<'_>, model: &mut Model, random: &mut fastrand::Rng) -> Option<Error> {
    let words = ["", "a", "b", "7", "-1", "07", "9223372036854775807", "a value of some length"];
    let [a, b, c, d] = [(); 4].map(|()| Bytes::from(random.choice(words).unwrap()));
    let number = random.i64(-2..40);
    macro_rules! same {
        ($ours:expr, $model:expr) => {{
            let ours: Result<_, Error> = $ours;
            let modelled: &mut dyn FnMut() -> Result<_, Error> = &mut || $model;
            assert_eq!(ours, modelled());
            ours.err()
        }};
    }
    match random.u8(..16) {
        0 => same!(Ok(delete(draft)), Ok(std::mem::take(model).content.is_some())),
        1 => {
            let expires_at_ms = random.bool().then_some(NOW_MS + 10);
            *model = Model { content: Some(Content::Text(a.to_vec())), expires_at_ms };
            string::set(draft, a, expires_at_ms);
            None
        }
        2 => same!(string::append(draft, &a), {
            model.store(Content::Text([model.text()?.unwrap_or_default(), a.to_vec()].concat()))
        }),
        3 => same!(string::overwrite(draft, number.unsigned_abs() as usize, &a), {
            let mut text = model.text()?.unwrap_or_default();
            for (at, &byte) in (number.unsigned_abs() as usize..).zip(&a) {
                text.resize(text.len().max(at + 1), 0);
                text[at] = byte;
            }
            if a.is_empty() { Ok(text.len()) } else { model.store(Content::Text(text)) }
        }),
        4 => same!(string::add(draft, number), {
            let sum = sum(model.text()?.as_deref(), number, Error::NotInteger)?;
            model.store(Content::Text(sum.to_string().into())).map(|_| sum)
        }),
        5 => same!(string::range(draft, 1, number.abs()).map(Vec::from), {
            let text = model.text()?.unwrap_or_default();
            Ok(text.into_iter().skip(1).take(number.unsigned_abs() as usize).collect())
        }),
        6 => same!(string::Condition::Equals(a.clone()).holds(draft), {
            Ok(model.text()? == Some(a.to_vec()))
        }),
        7 | 8 => {
            let pairs = [(a, b), (c, d)];
            same!(hash::set(draft, &pairs), model.set_fields(&pairs))
        }
        9 => same!(
            hash::set_if(draft, &[(a.clone(), b.clone())], Some(false), hash::Lifetime::Forever),
            {
                match model.field(&a)? {
                    Some(_) => Ok(None),
                    None => model.set_fields(&[(a.clone(), b.clone())]).map(Some),
                }
            }
        ),
        10 => same!(
            hash::remove(draft, &[a.clone(), b.clone()]).map(|old| old.iter().flatten().count()),
            {
                let (gone, kept): (Vec<_>, _) =
                    model.fields()?.into_iter().partition(|(field, _)| *field == a || *field == b);
                model.store(Content::Fields(kept)).map(|_| gone.len())
            }
        ),
        11 => same!(hash::add(draft, &a, number), {
            let sum = sum(model.field(&a)?.as_deref(), number, Error::FieldNotInteger)?;
            model.set_fields(&[(a.clone(), sum.to_string().into())]).map(|_| sum)
        }),
        12 => same!(hash::get_many(draft, &[a.clone(), b.clone()]), {
            let lasting = |value| hash::Field { value, expires_at_ms: None };
            Ok(vec![model.field(&a)?.map(lasting), model.field(&b)?.map(lasting)])
        }),
        13 => same!(hash::scan(draft, 0, 1, b"a*").map(|(_, found)| found), {
            Ok(model.fields()?.into_iter().filter(|(field, _)| field.starts_with(b"a")).collect())
        }),
        14 => same!(expiry::persist(draft), Ok(model.expires_at_ms.take().is_some())),
        _ => {
            let (at, which) = (NOW_MS.saturating_add_signed(number), random.usize(..5));
            let [has_none, has_one, extends, shortens] = [0, 1, 2, 3].map(|flag| flag == which);
            let condition = Condition { has_none, has_one, extends, shortens };
            same!(expiry::set(draft, at, condition), {
                let old = model.expires_at_ms.unwrap_or(u64::MAX);
                let holds = [old == u64::MAX, old != u64::MAX, at > old, at < old, true][which];
                let applies = holds && model.content.is_some();
                if applies && at <= NOW_MS {
                    *model = Model::default();
                } else if applies {
                    model.expires_at_ms = Some(at);
                }
                Ok(applies)
            })
        }
    }
}

#[test]
fn random_operations_do_what_a_simple_model_does() {
    let (mut draft, mut model) = (absent(), Model::default());
    let (mut random, mut errors) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..50_000 {
        errors.extend(step(&mut Place::alone(&mut draft), &mut model, &mut random));
        assert_eq!(Model::of(&draft), model);
        assert_eq!(
            hash::count(&mut Place::alone(&mut draft)),
            model.fields().map(|fields| fields.len())
        );
        assert_eq!(string::length(&draft), model.text().map(|text| text.unwrap_or_default().len()));
    }
    for error in [Error::WrongType, Error::NotInteger, Error::FieldNotInteger, Error::Overflow] {
        assert!(errors.contains(&error), "{error}");
    }
    assert!(errors.iter().any(|error| matches!(error, Error::TooLarge { .. })));
}

#[test]
fn fractions_add_up_in_strings_and_in_fields() {
    let (mut text, mut fields, field) = (absent(), absent(), Bytes::from("f"));
    for (step, sum) in [("0.1", "0.1"), ("0.2", "0.3")] {
        let step = Fraction::parse(step.as_bytes()).unwrap();
        assert_eq!(string::add_fraction(&mut text, step).unwrap(), sum);
        assert_eq!(hash::add_fraction(&mut Place::alone(&mut fields), &field, step).unwrap(), sum);
    }
    let infinity = Fraction::parse(b"inf").unwrap();
    assert_eq!(string::add_fraction(&mut text, infinity), Err(Error::NotFinite));
    assert_eq!(string::get(&text).unwrap().unwrap(), "0.3");
}

#[test]
fn an_expiry_that_overflows_has_no_time() {
    assert_eq!(Expiry::After(5).unix_ms(&absent()), Some(NOW_MS + 5));
    assert_eq!(Expiry::AtUnix(-5).unix_ms(&absent()), Some(0));
    assert_eq!(Expiry::After(i64::MAX).unix_ms(&absent()), None);
}
