//! Where the running kernel keeps a buffer's checksum state, which no helper reveals.

/// Offsets into the kernel's `struct sk_buff`. The agent sets them before it loads the programs.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
#[non_exhaustive]
pub struct BufferLayout {
    /// The byte of `head`.
    pub head: u32,
    /// The byte of `data`. Zero if the layout is not known.
    pub data: u32,
    /// The byte of `csum_start`, which `csum_offset` follows.
    pub checksum_start: u32,
    /// The first bit of `ip_summed`.
    pub summed_bit: u32,
    /// The bit of `csum_not_inet`, or zero in a kernel without SCTP.
    pub crc_bit: u32,
    /// The bit of `encapsulation`.
    pub tunnel_bit: u32,
    /// The byte of a veth's XDP context that points to the buffer, or zero if none does.
    pub veth_buffer: u32,
}

impl BufferLayout {
    /// Keeps the programs from reading the kernel's memory.
    pub const UNKNOWN: Self = Self {
        head: 0,
        data: 0,
        checksum_start: 0,
        summed_bit: 0,
        crc_bit: 0,
        tunnel_bit: 0,
        veth_buffer: 0,
    };
}
