"""TLS for a Pi that wakes with the date on which it was last switched off."""

import ssl

from bodyhub_shared.samples import SECOND_US

NOT_YET_VALID, EXPIRED = 9, 10  # OpenSSL's verification codes
_NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME, which `ssl` has no name for


def allow_later_certificates(context: ssl.SSLContext, earliest_us: int) -> None:
    """Accept a certificate whose life starts after `earliest_us`, but none that had ended by then.

    Otherwise a kit that lay in a cupboard while the certificate was renewed could never ask the
    cloud for the time. The authority and the host name are checked as ever.
    """

    class Socket(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            not_after = str((self.getpeercert() or {})["notAfter"])
            if ssl.cert_time_to_seconds(not_after) * SECOND_US < earliest_us:
                self.close()
                error = ssl.SSLCertVerificationError()
                error.verify_code, error.verify_message = EXPIRED, "certificate has expired"
                raise error

    context.verify_flags |= _NO_CHECK_TIME
    context.sslsocket_class = Socket
