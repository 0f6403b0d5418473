//! Counts for the status, which no round is judged by: what goes to a neighbour, and what each
//! exemption takes.

use fatih_common::{
    packed::Run,
    slot::{Coverage, Slot},
    table::{EXEMPTIONS, Table, exemption},
};

use crate::{
    classify,
    hook::Hook,
    maps::{self, local},
    scratch::Scratch,
};

/// Stands for a meter's slot where there is none.
pub const NO_METER: u32 = u32::MAX;

/// How many of a run's slots are segments', and the slot of the meter that may follow them.
#[inline(always)]
pub fn split<H: Hook>(table: &Table, Run { at, slots, .. }: Run) -> (u32, u32) {
    if H::EGRESS && slots != 0 {
        let last = classify::element(table, at, slots - 1).slot;
        if maps::KEYS.get(last).is_some_and(|slot| slot.keys == Slot::METER) {
            return (slots - 1, last);
        }
    }
    (slots, NO_METER)
}

#[inline(always)]
pub fn count(meter: u32, packets: u32) {
    if meter != NO_METER
        && let Some(counters) = local(&maps::COUNTERS, meter)
    {
        counters.packets += u64::from(packets);
    }
}

/// Puts a leaving buffer down to the filter or the neighbour for which it is not watched.
#[inline(always)]
pub fn count_exempt(table: &Table, scratch: &Scratch) -> Option<()> {
    let index = match scratch.coverage {
        reason if reason == Coverage::Declared as u32 => exemption::filter(scratch.first_filter),
        reason if reason == Coverage::TooBig as u32 => exemption::too_big(scratch.neighbour),
        _ => return None,
    };
    (index < EXEMPTIONS).then_some(())?;
    let packets = local(&maps::EXEMPT, exemption::in_table(table.layout.index, index))?;
    *packets += u64::from(scratch.packets);
    None
}
