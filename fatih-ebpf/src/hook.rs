//! What XDP and TC have in common, and the two tools that keep the verifier content.

use core::{arch::asm, ffi::c_void};

use aya_ebpf::{
    bindings::{__sk_buff, bpf_hdr_start_off::BPF_HDR_START_MAC, xdp_md},
    helpers::generated as helper,
};

/// A packet at one of the hooks.
pub trait Hook: Copy {
    const EGRESS: bool;
    const XDP: bool;

    /// The address of the kernel's own structure for the packet.
    fn context(self) -> usize;
    fn ifindex(self) -> u32;
    fn len(self) -> u32;
    /// The addresses between which the packet's first part lies.
    fn data(self) -> (usize, usize);

    /// `LEN` bytes at `offset`, if they are in that part.
    #[inline(always)]
    fn linear<const LEN: usize>(self, offset: usize) -> Option<Bytes> {
        let (start, end) = self.data();
        // Hidden, the sum is compared as written, which is the form that the verifier knows.
        let at = opaque(start + offset);
        (opaque(at + LEN) <= end).then_some(Bytes(at as *const u8))
    }

    /// Copies `len` bytes from `offset`, across fragments. `to` has room, and `len` is not zero.
    unsafe fn copy(self, offset: u32, to: *mut u8, len: usize) -> bool;

    /// The interface that a forwarded packet came in on, else zero.
    fn came_from(self) -> u32 {
        0
    }

    /// The payload of each wire packet and their number, if this is an offloaded buffer.
    fn offload(self) -> (u32, u32) {
        (0, 0)
    }

    /// Whether a VLAN tag is held outside the data.
    fn tagged(self) -> bool {
        false
    }

    /// That tag.
    fn tag(self) -> u32 {
        0
    }

    /// Whom the kernel takes the frame to be for. XDP runs before it has looked.
    fn packet_type(self) -> u32 {
        0
    }

    /// The protocol that the kernel will hand the frame to. XDP runs before it has looked.
    fn ether_type(self) -> u16 {
        0
    }

    /// Copies the Ethernet header, wherever the data starts.
    fn ethernet(self, _to: &mut [u8; 14]) {}

    /// Copies up to `MAX` bytes to the start of `to`, and gives their number; zero on failure.
    #[inline(always)]
    fn load<const MAX: usize>(self, offset: u32, to: &mut [u8], len: u32) -> usize {
        // Tested in this form, the verifier sees a size in 1..=MAX, also on Linux 6.1.
        let less_one = opaque((len as usize).min(MAX).wrapping_sub(1));
        if less_one >= MAX || to.len() < MAX {
            return 0;
        }
        let len = opaque(less_one) + 1;
        // SAFETY: `len` is in 1..=MAX, and `to` holds MAX bytes.
        if unsafe { self.copy(offset, to.as_mut_ptr(), len) } { opaque(len) } else { 0 }
    }
}

/// The later stages of a packet's way, which `stages.rs` exports for each hook.
pub trait Stages: Hook {
    /// Reads a copy of the headers, and gives the number of slots to count the packet in.
    fn parse(self, table: u32, run: u32) -> u32;
    /// Counts the packet in each of its slots.
    fn tally(self, table: u32, slots: u32) -> u32;
    /// Fingerprints the packet for one slot.
    fn record(self, slot: u32) -> u32;
    /// Begins to check the packet's transport checksum.
    fn check(self) -> u32;
    /// Decides how a tunnel's packet is read for one slot of its run.
    fn choose(self, table: u32, index: u32) -> u32;
    /// Reads the headers inside it.
    fn open(self) -> u32;
    /// Does for those what `check` does for a plain packet's.
    fn seal(self) -> u32;
}

/// Bytes of the packet or of a copy. The verifier refuses a program that could read past them.
#[derive(Clone, Copy)]
pub struct Bytes(*const u8);

impl Bytes {
    #[inline(always)]
    pub fn of(copy: &[u8]) -> Self {
        Self(copy.as_ptr())
    }

    /// Reads a number in the machine's order, at any alignment.
    #[inline(always)]
    pub fn get<T: Copy>(self, at: usize) -> T {
        // SAFETY: the verifier proves the bounds, and BPF loads need no alignment here.
        unsafe { self.0.add(at).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn be16(self, at: usize) -> u16 {
        u16::from_be(self.get(at))
    }

    #[inline(always)]
    pub fn pair(self) -> [u32; 2] {
        [self.get(0), self.get(4)]
    }
}

#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

impl Hook for Xdp {
    const EGRESS: bool = false;
    const XDP: bool = true;

    #[inline(always)]
    fn context(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    fn len(self) -> u32 {
        // SAFETY: as above.
        unsafe { helper::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn data(self) -> (usize, usize) {
        // SAFETY: as above.
        let context = unsafe { &*self.0 };
        (pointer(&context.data), pointer(&context.data_end))
    }

    #[inline(always)]
    unsafe fn copy(self, offset: u32, to: *mut u8, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { helper::bpf_xdp_load_bytes(self.0, offset, to.cast(), len as u32) == 0 }
    }
}

#[derive(Clone, Copy)]
pub struct Tc<const EGRESS: bool>(pub *mut __sk_buff);

impl<const EGRESS: bool> Tc<EGRESS> {
    #[inline(always)]
    fn buffer(&self) -> &__sk_buff {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { &*self.0 }
    }
}

impl<const EGRESS: bool> Hook for Tc<EGRESS> {
    const EGRESS: bool = EGRESS;
    const XDP: bool = false;

    #[inline(always)]
    fn context(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        self.buffer().ifindex
    }

    #[inline(always)]
    fn len(self) -> u32 {
        self.buffer().len
    }

    #[inline(always)]
    unsafe fn copy(self, offset: u32, to: *mut u8, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { helper::bpf_skb_load_bytes(self.0.cast(), offset, to.cast(), len as u32) == 0 }
    }

    #[inline(always)]
    fn data(self) -> (usize, usize) {
        (pointer(&self.buffer().data), pointer(&self.buffer().data_end))
    }

    #[inline(always)]
    fn came_from(self) -> u32 {
        self.buffer().ingress_ifindex
    }

    #[inline(always)]
    fn offload(self) -> (u32, u32) {
        (self.buffer().gso_size, self.buffer().gso_segs)
    }

    #[inline(always)]
    fn tagged(self) -> bool {
        self.buffer().vlan_present != 0
    }

    #[inline(always)]
    fn tag(self) -> u32 {
        self.buffer().vlan_tci
    }

    #[inline(always)]
    fn packet_type(self) -> u32 {
        self.buffer().pkt_type
    }

    #[inline(always)]
    fn ether_type(self) -> u16 {
        u16::from_be(self.buffer().protocol as u16)
    }

    #[inline(always)]
    fn ethernet(self, to: &mut [u8; 14]) {
        let (buffer, to) = (self.0.cast(), to.as_mut_ptr().cast());
        // SAFETY: `to` holds 14 bytes.
        unsafe { helper::bpf_skb_load_bytes_relative(buffer, 0, to, 14, BPF_HDR_START_MAC) };
    }
}

/// Reads a field of the context that the kernel widens to a pointer. The optimiser would reuse an
/// earlier read as the 32-bit number that it seems to be, which the verifier takes for no pointer.
#[inline(always)]
fn pointer(field: &u32) -> usize {
    // SAFETY: a reference is valid to read.
    unsafe { core::ptr::read_volatile(field) as usize }
}

/// Hides a value from the optimiser, which would drop a check that only the verifier needs.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the move does nothing, and the JIT drops it. With no instruction at all, the line
    // information would be invalid.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Calls `step` with 0, 1, ... until it gives 1 or `count` is reached. The verifier checks the
/// body once instead of once for each turn.
#[inline(always)]
pub fn repeat<C>(count: u32, step: extern "C" fn(u32, &mut C) -> i64, context: &mut C) {
    // SAFETY: the kernel passes `context` back to `step`, and only during this call.
    unsafe { helper::bpf_loop(count, step as *mut c_void, (&raw mut *context).cast(), 0) };
}
