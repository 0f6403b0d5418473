use std::{
    io::{Read, Write},
    net::TcpStream,
};

use fatih_lab::{Fault, Result, Topology, Traffic};
use fatih_tests::{THERE, secs, settled, suspected};

#[test]
fn the_page_and_the_metrics_show_a_suspicion() -> Result<()> {
    let lab = Topology::line(3).config("[http]\nlisten = \"127.0.0.1:9477\"").start()?;
    let ask = |request: &str| {
        lab.node("r1").enter(|| {
            let (mut stream, mut answer) = (TcpStream::connect("127.0.0.1:9477")?, String::new());
            write!(stream, "{request} HTTP/1.1\r\nHost: r1\r\n\r\n")?;
            stream.read_to_string(&mut answer)?;
            Ok(answer)
        })
    };
    assert!(ask("GET /metrics")?.contains("\nfatih_suspicions 0\n"));
    let _fault = lab.fault("r2", Fault::drop().percent(10.0))?;
    lab.traffic(Traffic::udp("h1", "h2").rate(500).count(500))?.wait()?;
    suspected(&lab, "r1", &THERE, "loss", secs(5))?;
    settled(&lab, &THERE)?;
    assert!(
        ask("GET /metrics")?
            .contains("fatih_segment_packets_total{segment=\"r1 r2 r3\",count=\"lost\"} 50\n")
    );
    assert!(ask("GET /")?.contains("r1 suspects r1 → r2 → r3 of loss"));
    assert!(ask("POST /")?.starts_with("HTTP/1.1 405"));
    Ok(())
}
