//! Commands on string values.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::unsupported::needs_atomic_update;
use super::{Failure, Outcome, StoreCall, concurrently, integer, is, write_each};
use crate::PutOptions;
use crate::resp::value::Value;

/// How an expiry is written.
#[derive(Clone, Copy, PartialEq)]
struct Unit {
    milliseconds: i64,
    absolute: bool,
}

const EX: Unit = Unit { milliseconds: 1000, absolute: false };
const PX: Unit = Unit { milliseconds: 1, absolute: false };
const UNITS: [(&str, Unit); 4] = [
    ("ex", EX),
    ("px", PX),
    ("exat", Unit { absolute: true, ..EX }),
    ("pxat", Unit { absolute: true, ..PX }),
];

impl Unit {
    fn options(self, amount: &[u8], command: &str) -> Result<PutOptions, Failure> {
        let base = if self.absolute { UNIX_EPOCH } else { SystemTime::now() };
        let base_ms = base.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let span = integer(amount)?
            .checked_mul(self.milliseconds)
            .filter(|&ms| ms > 0 && ms.checked_add(base_ms).is_some())
            .map(|ms| Duration::from_millis(ms as u64))
            .ok_or_else(|| Failure::err(format!("invalid expire time in '{command}' command")))?;
        let options = PutOptions::new();
        Ok(if self.absolute {
            options.expire_at(UNIX_EPOCH + span)
        } else {
            options.expire_after(span)
        })
    }
}

pub async fn get(call: &StoreCall) -> Outcome {
    read(call, &call.arguments[1]).await
}

async fn read(call: &StoreCall, key: &Bytes) -> Outcome {
    let value = call.client.get(key).await?;
    call.allowance.hold(value.as_ref().map_or(0, Bytes::len))?;
    Ok(value.into())
}

pub async fn mget(call: &StoreCall) -> Outcome {
    let keys = &call.arguments[1..];
    call.allowance.hold(keys.len() * size_of::<Value>())?;
    let mut values = vec![Value::Null; keys.len()];
    let mut reads = concurrently(keys.iter().enumerate(), async |(index, key)| {
        read(call, key).await.map(|value| (index, value))
    });
    while let Some((index, value)) = reads.try_next().await? {
        values[index] = value;
    }
    Ok(Value::Array(values))
}

pub async fn strlen(call: &StoreCall) -> Outcome {
    let metadata = call.client.metadata(&call.arguments[1]).await?;
    Ok(Value::count(metadata.map_or(0, |metadata| metadata.value_bytes)))
}

pub async fn set(call: &StoreCall) -> Outcome {
    let mut expiry: Option<(Unit, &Bytes)> = None;
    let mut options = call.arguments[3..].iter();
    while let Some(option) = options.next() {
        if let Some(flag) =
            ["NX", "XX", "GET", "KEEPTTL", "IFEQ"].iter().find(|flag| is(option, flag))
        {
            return Err(needs_atomic_update(&format!("SET with {flag}")));
        }
        let unit = UNITS.iter().find(|(name, _)| is(option, name)).map(|&(_, unit)| unit);
        let unit = unit.filter(|&unit| expiry.is_none_or(|(earlier, _)| earlier == unit));
        expiry = Some(unit.zip(options.next()).ok_or_else(Failure::syntax)?);
    }
    let options =
        expiry.map_or(Ok(PutOptions::new()), |(unit, amount)| unit.options(amount, "set"))?;
    write(call, &call.arguments[2], options).await
}

pub async fn setex(call: &StoreCall) -> Outcome {
    write(call, &call.arguments[3], EX.options(&call.arguments[2], "setex")?).await
}

pub async fn psetex(call: &StoreCall) -> Outcome {
    write(call, &call.arguments[3], PX.options(&call.arguments[2], "psetex")?).await
}

async fn write(call: &StoreCall, value: &Bytes, options: PutOptions) -> Outcome {
    call.client.put_with(&call.arguments[1], value.clone(), options).await?;
    Ok(Value::OK)
}

pub async fn mset(call: &StoreCall) -> Outcome {
    let (pairs, []) = call.arguments[1..].as_chunks() else { return Err(Failure::arity("mset")) };
    let limits = call.allowance.flow.gateway.limits.sizes();
    // Of two values for one key the later wins, and one that is too large stops them all.
    let mut values = BTreeMap::new();
    for [key, value] in pairs {
        limits.check_value(value.len()).map_err(Failure::err)?;
        values.insert(key, value);
    }
    write_each(values, async |(key, value)| {
        call.client.put(key, value.clone()).await.map(|()| true)
    })
    .await?;
    Ok(Value::OK)
}
