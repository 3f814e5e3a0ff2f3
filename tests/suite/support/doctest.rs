// Makes an example of the documentation that starts a pool into a test of it.
//
// The example begins by calling this with a URI and the text that its response must hold. The call runs
// the example again, with a listener on descriptor 0, and returns only in that process. The first process
// asks the pool, stops it, and exits.
|uri: &str, expected: &str| {
    use std::io::{Read, Write};
    use std::os::unix::net::{UnixListener, UnixStream};

    use fcgi_pm_protocol::{Role, Stream, client};
    use nix::sys::signal::{Signal, kill};

    if std::env::var_os("IS_THE_EXAMPLE").is_some() {
        return;
    }
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("example.sock");
    let mut pool = std::process::Command::new(std::env::current_exe().unwrap())
        .env("IS_THE_EXAMPLE", "1")
        .current_dir(&directory)
        .stdin(std::os::fd::OwnedFd::from(UnixListener::bind(&socket).unwrap()))
        .spawn()
        .unwrap();

    let ask = || -> Result<String, fcgi_pm::BoxError> {
        let (mut client, mut bytes) = (client::Connection::new(), bytes::BytesMut::new());
        let query = uri.split_once('?').unwrap_or_default().1;
        let params = [("REQUEST_METHOD", "GET"), ("REQUEST_URI", uri), ("QUERY_STRING", query)];
        client.begin_request(1, Role::Responder, false, params, &mut bytes)?;
        client.end_input(1, Stream::Stdin, &mut bytes)?;
        let (mut stream, mut response) = (UnixStream::connect(&socket)?, Vec::new());
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60)))?;
        stream.write_all(&bytes)?;
        stream.read_to_end(&mut response)?;
        Ok(String::from_utf8_lossy(&response).into())
    };
    let response = ask();
    kill(nix::unistd::Pid::from_raw(pool.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert!(pool.wait().unwrap().success(), "the pool did not stop cleanly");
    assert!(response.as_ref().is_ok_and(|response| response.contains(expected)), "{response:?}");
    drop(directory);
    std::process::exit(0)
}
