/* A federation's certificate authority: P-256 keys in keys/ca.pem and keys/ca.key of its directory. */
#pragma once

#include "base/credentials.h"

#include <stdint.h>

/* Creates the authority. keys/ must exist. */
bool authority_create(const char *federation_directory, const char *federation, GError **error);

/* Gives `credentials` a new key and a certificate for its role and name in `epoch`, and the authority's own.
 */
bool authority_issue(const char *federation_directory, Credentials *credentials, uint32_t epoch,
                     GError **error);

/* When the earlier of the two certificates ends, in seconds since 1970; 0 if one cannot be read. */
int64_t authority_expiry_s(const Credentials *credentials);

/* The epoch that the certificate was issued in; 0 if it cannot be read. */
uint32_t authority_epoch(const Credentials *credentials);
