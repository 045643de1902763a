#include "base/authority.h"

#include "base/error.h"
#include "base/io.h"
#include "base/random.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

enum {
    AUTHORITY_DAYS = 30 * 365,
    CERTIFICATE_DAYS = 10 * 365,
    BACKDATED_DAYS = 2 /* for machines whose clocks run behind */
};

G_DEFINE_AUTOPTR_CLEANUP_FUNC(X509, X509_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(X509_EXTENSION, X509_EXTENSION_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EVP_PKEY, EVP_PKEY_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(BIO, BIO_free)

static bool fail_openssl(GError **error, const char *what)
{
    const char *reason = ERR_reason_error_string(ERR_get_error());
    return fail(error, EIO, "%s: %s", what, reason ? reason : "OpenSSL failed");
}

static bool add_name(X509_NAME *name, const char *field, const char *value)
{
    return X509_NAME_add_entry_by_txt(name, field, MBSTRING_UTF8, (const unsigned char *)value, -1, -1, 0);
}

static X509 *start_certificate(EVP_PKEY *key, const char *federation, const char *common_name, int days)
{
    g_autoptr(X509) certificate = X509_new();
    bool ok = key && certificate && X509_set_version(certificate, X509_VERSION_3) &&
              ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), random_id()) &&
              X509_time_adj_ex(X509_getm_notBefore(certificate), -BACKDATED_DAYS, 0, NULL) &&
              X509_time_adj_ex(X509_getm_notAfter(certificate), days, 0, NULL) &&
              add_name(X509_get_subject_name(certificate), "O", federation) &&
              add_name(X509_get_subject_name(certificate), "CN", common_name) &&
              X509_set_pubkey(certificate, key);
    return ok ? g_steal_pointer(&certificate) : NULL;
}

static bool extend(X509 *certificate, X509 *issuer, int kind, const char *value)
{
    X509V3_CTX context = {0};
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    g_autoptr(X509_EXTENSION) extension = X509V3_EXT_conf_nid(NULL, &context, kind, value);
    return extension && X509_add_ext(certificate, extension, -1);
}

static bool sign(X509 *certificate, X509 *issuer, EVP_PKEY *issuer_key)
{
    return X509_set_issuer_name(certificate, X509_get_subject_name(issuer)) &&
           extend(certificate, issuer, NID_subject_key_identifier, "hash") &&
           extend(certificate, issuer, NID_authority_key_identifier, "keyid:always") &&
           X509_sign(certificate, issuer_key, EVP_sha256());
}

static char *take_text(BIO *memory)
{
    char *data = NULL;
    long size = BIO_get_mem_data(memory, &data);
    char *text = g_strndup(data, (size_t)size);
    (void)BIO_reset(memory);
    return text;
}

static bool to_pem(X509 *certificate, EVP_PKEY *key, char **certificate_pem, char **key_pem)
{
    g_autoptr(BIO) memory = BIO_new(BIO_s_mem());
    if (!memory || !PEM_write_bio_X509(memory, certificate))
        return false;
    *certificate_pem = take_text(memory);
    if (!PEM_write_bio_PrivateKey(memory, key, NULL, NULL, 0, NULL, NULL))
        return false;
    *key_pem = take_text(memory);
    return true;
}

bool authority_create(const char *federation_directory, const char *federation, GError **error)
{
    g_autoptr(EVP_PKEY) key = EVP_EC_gen("P-256");
    g_autoptr(X509) certificate = start_certificate(key, federation, "atlasfs authority", AUTHORITY_DAYS);
    g_autofree char *certificate_pem = NULL;
    g_autofree char *key_pem = NULL;
    if (!certificate ||
        !extend(certificate, certificate, NID_basic_constraints, "critical,CA:TRUE,pathlen:0") ||
        !extend(certificate, certificate, NID_key_usage, "critical,keyCertSign,cRLSign") ||
        !sign(certificate, certificate, key) || !to_pem(certificate, key, &certificate_pem, &key_pem))
        return fail_openssl(error, "create the certificate authority");

    g_autofree char *certificate_path = g_build_filename(federation_directory, "keys", "ca.pem", NULL);
    g_autofree char *key_path = g_build_filename(federation_directory, "keys", "ca.key", NULL);
    return io_replace_file(key_path, key_pem, 0600, error) &&
           io_replace_file(certificate_path, certificate_pem, 0644, error);
}

static bool extend_for_role(X509 *certificate, X509 *issuer, Role role, const char *name, uint32_t epoch)
{
    if (!extend(certificate, issuer, NID_basic_constraints, "critical,CA:FALSE") ||
        !extend(certificate, issuer, NID_key_usage, "critical,digitalSignature"))
        return false;
    if (role & ROLES_MOUNTING)
        return extend(certificate, issuer, NID_ext_key_usage, "clientAuth");
    /* The loopback names let a stock gRPC client on the manager's machine connect with no options. */
    const char *loopback = role == ROLE_MANAGER ? ",DNS:localhost,IP:127.0.0.1,IP:::1" : "";
    /* A caller that has heard of no revocation asks for the plain name. */
    g_autofree char *plain = credentials_host_name(role, name, 0);
    g_autofree char *latest = credentials_host_name(role, name, epoch);
    g_autofree char *names = g_strconcat("DNS:", plain, loopback, epoch ? ",DNS:" : NULL, latest, NULL);
    return extend(certificate, issuer, NID_ext_key_usage, "clientAuth,serverAuth") &&
           extend(certificate, issuer, NID_subject_alt_name, names);
}

bool authority_issue(const char *federation_directory, Credentials *credentials, uint32_t epoch,
                     GError **error)
{
    g_autofree char *certificate_path = g_build_filename(federation_directory, "keys", "ca.pem", NULL);
    g_autofree char *key_path = g_build_filename(federation_directory, "keys", "ca.key", NULL);
    g_autofree char *issuer_key_pem = NULL;
    if (!g_file_get_contents(certificate_path, &credentials->authority_pem, NULL, error) ||
        !g_file_get_contents(key_path, &issuer_key_pem, NULL, error))
        return false;
    g_autoptr(BIO) issuer_text = BIO_new_mem_buf(credentials->authority_pem, -1);
    g_autoptr(BIO) issuer_key_text = BIO_new_mem_buf(issuer_key_pem, -1);
    g_autoptr(X509) issuer = PEM_read_bio_X509(issuer_text, NULL, NULL, NULL);
    g_autoptr(EVP_PKEY) issuer_key = PEM_read_bio_PrivateKey(issuer_key_text, NULL, NULL, NULL);
    if (!issuer || !issuer_key)
        return fail_openssl(error, "read the certificate authority");

    const char *role = role_name(credentials->role);
    g_autofree char *common_name = epoch ? g_strdup_printf("%s:%s:%x", role, credentials->name, epoch)
                                         : g_strdup_printf("%s:%s", role, credentials->name);
    g_autoptr(EVP_PKEY) key = EVP_EC_gen("P-256");
    g_autoptr(X509) certificate =
        start_certificate(key, credentials->federation, common_name, CERTIFICATE_DAYS);
    if (!certificate || !extend_for_role(certificate, issuer, credentials->role, credentials->name, epoch) ||
        !sign(certificate, issuer, issuer_key) ||
        !to_pem(certificate, key, &credentials->certificate_pem, &credentials->key_pem))
        return fail_openssl(error, "issue a certificate");
    return true;
}

static X509 *from_pem(const char *pem)
{
    g_autoptr(BIO) text = BIO_new_mem_buf(pem, -1);
    return text ? PEM_read_bio_X509(text, NULL, NULL, NULL) : NULL;
}

static int64_t expiry_of(const char *pem)
{
    g_autoptr(X509) certificate = from_pem(pem);
    struct tm end = {0};
    return certificate && ASN1_TIME_to_tm(X509_get0_notAfter(certificate), &end) ? timegm(&end) : 0;
}

int64_t authority_expiry_s(const Credentials *credentials)
{
    int64_t own = expiry_of(credentials->certificate_pem), authority = expiry_of(credentials->authority_pem);
    return MIN(own, authority);
}

uint32_t authority_epoch(const Credentials *credentials)
{
    g_autoptr(X509) certificate = from_pem(credentials->certificate_pem);
    char name[ub_common_name + 1] = "";
    if (certificate)
        X509_NAME_get_text_by_NID(X509_get_subject_name(certificate), NID_commonName, name, sizeof(name));
    return peer_parse(name).epoch;
}
