#include "rmm/stored_orders.h"

#include "base/error.h"
#include "base/keyfile.h"
#include "base/locks.h"

/* A packed SiteOrders, in base64. */
#define ORDERS_KEY "orders"
#define LINK_KEY "link_bandwidth"

struct StoredOrders {
    const Root *root;
    const char *address;
    GMutex lock;
    bool warned;
    char *text; /* what the file is known to hold: NULL if there is none, and empty if that is not known */
};

StoredOrders *stored_orders_new(const Root *root, const char *address)
{
    return g_memdup2(&(StoredOrders){.root = root, .address = address}, sizeof(StoredOrders));
}

static Atlas__SiteOrders *unpack(GKeyFile *state, Arena *arena, GError **error)
{
    g_autofree char *text = NULL;
    if (!keyfile_require(state, KEYFILE_GROUP, ORDERS_KEY, &text, error))
        return NULL;
    size_t size = 0;
    g_autofree guchar *packed = g_base64_decode(text, &size);
    return message_unpack(arena, &atlas__site_orders__descriptor, packed, size, error);
}

Atlas__SiteOrders *stored_orders_load(StoredOrders *stored, double *link_bandwidth, Arena *arena)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GKeyFile) state = root_load_agent_state(stored->root, &error);
    Atlas__SiteOrders *orders = state ? unpack(state, arena, &error) : NULL;
    bool absent = error_is(error, ENOENT) || error_is(error, ENODEV);
    if (orders)
        *link_bandwidth = MAX(g_key_file_get_double(state, KEYFILE_GROUP, LINK_KEY, NULL), 0);
    else if (!absent)
        g_warning("read the stored orders: %s; clients are refused until the manager answers",
                  error->message);
    LOCK(stored);
    stored->text = absent ? NULL : g_strdup("");
    return orders;
}

static GKeyFile *pack(const StoredOrders *stored, const Atlas__SiteOrders *orders, double link_bandwidth)
{
    g_autoptr(GBytes) packed = message_pack(orders);
    g_autofree char *text = g_base64_encode(g_bytes_get_data(packed, NULL), g_bytes_get_size(packed));
    GKeyFile *state = root_new_agent_state(stored->address);
    g_key_file_set_string(state, KEYFILE_GROUP, ORDERS_KEY, text);
    g_key_file_set_double(state, KEYFILE_GROUP, LINK_KEY, link_bandwidth);
    return state;
}

static bool replace(const Root *root, GKeyFile *state, GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_autoptr(GKeyFile) old = root_load_agent_state(root, &cause);
    return error_is(cause, ENOTSUP) ? error_move(error, &cause) : root_save_agent_state(root, state, error);
}

void stored_orders_keep(StoredOrders *stored, const Atlas__SiteOrders *orders, double link_bandwidth)
{
    g_autoptr(GKeyFile) state = orders->metered ? pack(stored, orders, link_bandwidth) : NULL;
    g_autofree char *text = state ? g_key_file_to_data(state, NULL, NULL) : NULL;
    LOCK(stored);
    if (g_strcmp0(text, stored->text) == 0)
        return;
    g_autoptr(GError) error = NULL;
    bool saved = replace(stored->root, state, &error);
    g_free(stored->text);
    stored->text = saved ? g_steal_pointer(&text) : g_strdup("");
    /* A missing marker shows as the site's state. */
    if (!saved && !stored->warned && !error_is(error, ENODEV))
        g_warning("store the manager's orders: %s; after a restart while cut off, older ones would hold",
                  error->message);
    stored->warned = !saved && !error_is(error, ENODEV);
}
