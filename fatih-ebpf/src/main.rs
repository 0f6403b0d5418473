//! The kernel programs. They only read packets, and pass every one on.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod checksum;
mod classify;
mod fingerprint;
mod fitness;
mod headers;
mod hook;
mod left_out;
mod maps;
mod meter;
mod observe;
mod offload;
mod options;
mod plain;
mod route;
mod scratch;
mod stages;
mod sum;
mod tunnel;

use aya_ebpf::{
    bindings::xdp_action::XDP_PASS,
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::hook::{Tc, Xdp};

/// `TC_ACT_UNSPEC`, which is also `TCX_NEXT`: whatever else is attached still runs.
const NEXT: i32 = -1;

#[xdp(frags)]
pub fn fatih_xdp(context: XdpContext) -> u32 {
    observe::observe(Xdp(context.ctx));
    XDP_PASS
}

#[classifier]
pub fn fatih_ingress(context: TcContext) -> i32 {
    observe::observe(Tc::<false>(context.skb.skb));
    NEXT
}

#[classifier]
pub fn fatih_egress(context: TcContext) -> i32 {
    observe::observe(Tc::<true>(context.skb.skb));
    NEXT
}

/// The benchmark's zero. The agent never loads it.
#[classifier]
pub fn yardstick_empty(_: TcContext) -> i32 {
    NEXT
}

/// The benchmark's unit: one bare NH pass over 1,500 bytes. The agent never loads it.
#[classifier]
pub fn yardstick_nh(_: TcContext) -> i32 {
    fingerprint::bare_pass();
    NEXT
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
