//! TLS toward clients and toward servers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Address, Endpoint, MIB, PATIENCE, Protocol, Rig, Server, Setup, hit, wait_until,
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::{assert_error, assert_served};

/// An authority, with its files `ca.pem`, and `cert.pem` and `key.pem` for localhost.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: tempfile::TempDir,
}

type Secured = StreamOwned<ClientConnection, TcpStream>;

impl Authority {
    pub fn new() -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Authority { issuer, folder: tempfile::tempdir().unwrap() };
        let (certificate, key) = authority.issue();
        for (name, text) in [
            ("ca", authority.issuer.pem()),
            ("cert", certificate.pem()),
            ("key", key.serialize_pem()),
        ] {
            fs::write(authority.path(name), text).unwrap();
        }
        authority
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.issuer).unwrap(), key)
    }

    /// The paths of a certificate for `subject` alone, and of its key.
    pub fn issue_files(&self, subject: &str) -> (String, String) {
        let params = CertificateParams::new([subject.to_owned()]).unwrap();
        let key = KeyPair::generate().unwrap();
        let paths = (self.path(subject), self.path(&format!("{subject}-key")));
        fs::write(&paths.0, params.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&paths.1, key.serialize_pem()).unwrap();
        paths
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(format!("{name}.pem")).display().to_string()
    }

    fn identity(&self) -> String {
        format!("cert: {}, key: {}", self.path("cert"), self.path("key"))
    }

    /// A client that trusts this authority, and has a certificate from `signer`.
    fn connect(&self, address: &Address, signer: Option<&Authority>) -> Secured {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
        let config = match signer.map(Authority::issue) {
            Some((certificate, key)) => builder
                .with_client_auth_cert(
                    vec![certificate.into()],
                    PrivateKeyDer::Pkcs8(key.serialize_der().into()),
                )
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(address.tcp()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        StreamOwned::new(
            ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap(),
            socket,
        )
    }
}

/// Whether a value of this size makes the round trip.
fn works(protocol: Protocol, client: &mut Secured, size: usize) -> bool {
    let value = "v".repeat(size);
    let expected = [protocol.stored().into(), protocol.found(&[("k", &value)])].concat();
    let mut reply = vec![0; expected.len()];
    let sent = client
        .write_all(&[protocol.set("k", &value), protocol.get(&["k"])].concat())
        .and_then(|()| client.flush());
    sent.and_then(|()| client.read_exact(&mut reply)).is_ok() && reply == expected
}

for_both_protocols!(clients_use_tls_and_a_new_certificate_drops_nobody, servers_are_verified);

fn clients_use_tls_and_a_new_certificate_drops_nobody(protocol: Protocol) {
    let first = Authority::new();
    let second = Authority::new();
    let setup = Setup::new(protocol)
        .setting("dns", "{refresh: 100ms}")
        .listener("tls", &format!("{{{}}}", first.identity()));
    let rig = setup.listener("limits", "{handshake: 3s}").start(1);
    let mut early = first.connect(rig.address(), None);
    let mut silent = rig.client();
    assert!(
        works(protocol, &mut early, MIB / 2)
            && !works(protocol, &mut second.connect(rig.address(), None), 1)
    );
    let mut plain = rig.client();
    plain.send(protocol.set("plain", "v"));
    plain.read_until_closed();
    assert_eq!(rig.servers[0].client().get("plain"), Ok(None));

    for name in ["cert", "key"] {
        fs::copy(second.path(name), first.path(name)).unwrap();
    }
    wait_until("the new certificate is served", || {
        works(protocol, &mut second.connect(rig.address(), None), 1)
    });
    assert!(works(protocol, &mut early, 1));
    silent.read_until_closed();
}

#[test]
fn a_listener_can_ask_for_client_certificates() {
    let ours = Authority::new();
    let stranger = Authority::new();
    let rig = Setup::new(Memcached)
        .listener("tls", &format!("{{{}, client_ca: {}}}", ours.identity(), ours.path("ca")))
        .start(1);
    let admitted = [Some(&ours), Some(&stranger), None]
        .map(|signer| works(Memcached, &mut ours.connect(rig.address(), signer), 1));
    assert_eq!(admitted, [true, false, false]);
}

#[test]
fn a_reload_with_a_bad_key_changes_nothing() {
    let ours = Authority::new();
    let stranger = Authority::new();
    let rig = Setup::new(Redis).listener("tls", &format!("{{{}}}", ours.identity())).start(1);
    fs::copy(stranger.path("key"), ours.path("key")).unwrap();
    let (status, body) = rig.proxy.admin().post("/reload", "");
    assert!(status == 422 && body.contains("listeners.app.tls"), "{body}");
    assert!(works(Redis, &mut ours.connect(rig.address(), None), 1));
}

/// The servers ask for a client certificate too.
fn servers_are_verified(protocol: Protocol) {
    let ours = Authority::new();
    let stranger = Authority::new();
    let secured = Endpoint::ipv4();
    let ca = ours.path("ca");
    let cert = ours.path("cert");
    let key = ours.path("key");
    let options = protocol.pick(
        format!("-Z -o ssl_chain_cert={cert},ssl_key={key},ssl_ca_cert={ca},ssl_verify_mode=2"),
        format!(
            "--tls-port {} --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {ca}",
            secured.address().tcp().port()
        ),
    );
    let mut server = Server::start_with(
        protocol,
        protocol.pick(secured.clone(), Endpoint::ipv4()),
        &options.split(' ').collect::<Vec<_>>(),
    );
    // Redis opens its TLS port after its plain one.
    server.process.wait_until_listening(secured.address());
    let start = |tls: String| -> Rig {
        Setup::new(protocol).pool("tls", &format!("{{{tls}}}")).start_before([secured.address()])
    };

    let trusted = format!("ca: {ca}, {}", ours.identity());
    let setup = Setup::new(protocol).workers(8).pool("tls", &format!("{{{trusted}}}"));
    let rig = setup.start_before([secured.address()]);
    // Each of these is on another worker, which connects once the one before has its session.
    let mut clients = [(); 8].map(|()| rig.client());
    for client in &mut clients {
        assert_served(client);
    }
    let mut client = rig.client();
    let large = "v".repeat(MIB / 2);
    assert_served(&mut client);
    assert_eq!((client.set("k", &large), client.get("k")), (Ok(()), hit(large)));
    for tls in [
        format!("ca: {}, {}", stranger.path("ca"), ours.identity()),
        format!("ca: {ca}, server_name: other, {}", ours.identity()),
        format!("ca: {ca}"),
    ] {
        assert_error(
            protocol.pick("SERVER_ERROR server", "-ERR server"),
            start(tls).client().get("k"),
        );
    }
}

#[test]
fn clients_that_do_not_read_stay_within_max_buffered() {
    let authority = Authority::new();
    let rig = Setup::new(Memcached)
        .setting("max_buffered", "64MiB")
        .listener("tls", &format!("{{{}}}", authority.identity()))
        .pool("timeout", "60s")
        .start(1);
    let value = "0123456789".repeat(100_000);
    rig.servers[0].client().set("large", &value).unwrap();
    let at_rest = rig.proxy.process.usage().memory();
    let mut clients: Vec<_> = (0..60).map(|_| authority.connect(rig.address(), None)).collect();
    for client in &mut clients {
        client.write_all("get large\r\n".repeat(8).as_bytes()).unwrap();
    }
    let expected = Memcached.found(&[("large", &value)]).repeat(8);
    let mut received = vec![0; expected.len()];
    for client in clients.iter_mut().rev() {
        client.read_exact(&mut received).unwrap();
        assert!(received == expected);
    }
    let growth = rig.proxy.process.usage().peak_memory() - at_rest;
    assert!(growth <= 80 * MIB, "the proxy grew by {} MiB", growth / MIB);
}
