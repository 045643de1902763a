/* What a program needs to join a federation: the manager's address, the federation's certificate
 * authority, and a certificate of its own. The certificate's common name is "ROLE:NAME", or
 * "ROLE:NAME:EPOCH", in hexadecimal, for a name that has been revoked before (base/revocations.h). */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Bits, so that a set of roles can guard a call. */
typedef enum {
    ROLE_NONE = 0,
    ROLE_CLIENT = 1,
    ROLE_ADMIN = 2,
    ROLE_SITE = 4,
    ROLE_MANAGER = 8,
} Role;

/* The settings in a federation's directory. */
#define FEDERATION_FILE "federation.conf"

#define ROLES_MOUNTING (ROLE_CLIENT | ROLE_ADMIN)

/* Who is at the other end of a connection. */
typedef struct {
    Role role;
    char name[64];
    uint32_t epoch;
} Peer;

typedef struct {
    char *federation;
    char *manager; /* HOST:PORT */
    Role role;
    char *name;
    char *authority_pem;
    char *certificate_pem;
    char *key_pem;
    char *managers;      /* where others may take over, with commas between; or NULL */
    char *managers_file; /* where news of them is kept; or NULL */
} Credentials;

const char *role_name(Role role);
/* ROLE_NONE for an unknown name. */
Role role_parse(const char *name);

/* The peer that a verified certificate's common name stands for. */
Peer peer_parse(const char *common_name);

/* Fails with EACCES unless `peer` has one of `roles`. */
bool peer_check(const Peer *peer, unsigned roles, const char *call, GError **error);

/* The host name in a server's certificate, checked in place of its address, so that a server can
 * move. The caller frees it. */
char *credentials_host_name(Role role, const char *name, uint32_t epoch);

/* That of the latest epoch which this process knows, so that a revoked certificate cannot pass for a site. */
char *credentials_server_name(Role role, const char *name);

/* The name of the site in such a host name, in lower case, or NULL if it is no site's. The caller frees it.
 */
char *credentials_site_of_host(const char *host);

/* The file that `atlasctl up` keeps for a role and name in a federation's directory. */
char *credentials_path(const char *federation_directory, Role role, const char *name);

/* Reads a credentials file. For a federation's directory, reads that of `default_role`: ROLE_ADMIN or
 * ROLE_MANAGER. */
Credentials *credentials_load(const char *source, Role default_role, GError **error);

bool credentials_save(const Credentials *credentials, const char *path, GError **error);

/* Keeps news of the managers for the next credentials_load(), if the file can be written. */
void credentials_keep_managers(const char *managers_file, const char *managers);

void credentials_free(Credentials *credentials);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Credentials, credentials_free)
