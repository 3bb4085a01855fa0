//! Reads the files of a TLS port. An error names the file and the form that is expected, and
//! quotes nothing from it, for that may be a key.

use std::{fs::File, io::Read, path::Path};

use tokio_rustls::rustls::pki_types::{
    CertificateDer, PrivateKeyDer,
    pem::{self, PemObject},
};

const MAX_FILE_BYTES: u64 = 1 << 20;

struct Form {
    name: &'static str,
    label: &'static str,
    /// The subcommand of `openssl` that converts it.
    tool: &'static str,
}

const CERTIFICATE: Form = Form {
    name: "certificate",
    label: "CERTIFICATE",
    tool: "x509",
};
const KEY: Form = Form {
    name: "TLS key",
    label: "PRIVATE KEY",
    tool: "pkey",
};

pub(super) fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    CERTIFICATE.read(path, |text| {
        let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
        (!chain.is_empty())
            .then_some(chain)
            .ok_or(pem::Error::NoItemsFound)
    })
}

pub(super) fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    KEY.read(path, PrivateKeyDer::from_pem_slice)
}

impl Form {
    fn read<T>(&self, path: &Path, parse: fn(&[u8]) -> Result<T, pem::Error>) -> Result<T, String> {
        let (Form { name, label, .. }, shown) = (self, path.display().to_string());
        if shown.contains("-----BEGIN") || shown.contains('\n') {
            return Err(format!(
                "give the path of the Redis {name}'s file, not its text"
            ));
        }
        let failed = |why: String| format!("cannot read the Redis {name} in {shown}: {why}");
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
            .map_err(|cause| failed(cause.to_string()))?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        parse(text).map_err(|cause| {
            let why = self.diagnose(text, &cause);
            failed(format!(
                "{why}; expected PEM text with a line \"-----BEGIN {label}-----\""
            ))
        })
    }

    fn diagnose(&self, text: &[u8], cause: &pem::Error) -> String {
        const DER_SEQUENCE: u8 = 0x30;
        let (has, tool) = (
            |word| String::from_utf8_lossy(text).contains(word),
            self.tool,
        );
        if text.trim_ascii().is_empty() {
            "the file is empty".into()
        } else if text.starts_with(&[DER_SEQUENCE]) && !has("-----BEGIN") {
            format!("it seems to be DER, which `openssl {tool} -inform der -in FILE` converts")
        } else if has("ENCRYPTED") {
            "it holds an encrypted key, which `openssl pkey -in FILE` decrypts".into()
        } else if matches!(cause, pem::Error::NoItemsFound) {
            format!("it holds no {}", self.name)
        } else {
            "it is cut short or damaged".into()
        }
    }
}
