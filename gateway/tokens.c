#include "gateway/tokens.h"

#include "base/error.h"

#include <sys/stat.h>

#define TOKEN_CHARACTERS G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-._~"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static char *digest_of(const char *token)
{
    return g_compute_checksum_for_string(G_CHECKSUM_SHA256, token, -1);
}

static bool add_line(GHashTable *tokens, char *line, GError **error)
{
    char *rest = NULL;
    const char *name = strtok_r(line, " \t\r", &rest);
    if (!name || *name == '#')
        return true;
    const char *token = strtok_r(NULL, " \t\r", &rest);
    const char *right = strtok_r(NULL, " \t\r", &rest);
    if (!token || (right && (!g_str_equal(right, "write") || strtok_r(NULL, " \t\r", &rest))))
        return fail(error, EINVAL, "expected 'USER TOKEN' or 'USER TOKEN write'");
    if (strlen(token) < TOKEN_MIN_BYTES || token[strspn(token, TOKEN_CHARACTERS)])
        return fail(error, EINVAL, "a token is %d or more letters, digits, '-', '.', '_' and '~'",
                    TOKEN_MIN_BYTES);
    Grant grant = {.may_write = right};
    if (!user_find(name, &grant.user, error))
        return false;
    return g_hash_table_insert(tokens, digest_of(token), g_memdup2(&grant, sizeof(grant))) ||
           fail(error, EINVAL, "an earlier line has the same token");
}

static bool read_file(const char *path, GHashTable *tokens, GError **error)
{
    struct stat info;
    g_autofree char *text = NULL;
    size_t size = 0;
    if (!g_file_get_contents(path, &text, &size, error))
        return false;
    if (stat(path, &info) != 0 || info.st_mode & (S_IROTH | S_IWOTH))
        return fail(error, EPERM, "%s is open to every user: run 'chmod o-rw' on it", path);
    if (strlen(text) != size)
        return fail(error, EINVAL, "%s has NUL bytes: save it as UTF-8", path);
    g_auto(GStrv) lines =
        g_strsplit(text + (g_str_has_prefix(text, BYTE_ORDER_MARK) ? strlen(BYTE_ORDER_MARK) : 0), "\n", -1);
    for (size_t i = 0; lines[i]; i++)
        if (!add_line(tokens, lines[i], error))
            return fail_prefix(error, "%s, line %zu", path, i + 1);
    return g_hash_table_size(tokens) || fail(error, EINVAL, "%s has no token", path);
}

GHashTable *tokens_load(const char *path, GError **error)
{
    g_autoptr(GHashTable) tokens = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    return read_file(path, tokens, error) ? g_steal_pointer(&tokens) : NULL;
}

const Grant *tokens_find(GHashTable *tokens, const char *token)
{
    g_autofree char *digest = digest_of(token);
    return g_hash_table_lookup(tokens, digest);
}
