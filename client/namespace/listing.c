#include "client/namespace/names.h"

#include "base/error.h"
#include "client/file/contents.h"
#include "client/session/cache.h"
#include "client/session/home.h"

struct Listing {
    Client *client;
    uint64_t dir;
    Arena *names;
    GArray *entries;
    GArray *attrs; /* beside them, or NULL */
    const char *after;
    uint64_t ticket;
    bool started, ended;
    bool cached; /* the cache has taken every page so far */
};

Listing *listing_new(Client *client, uint64_t dir)
{
    Listing *listing = g_new(Listing, 1);
    *listing = (Listing){.client = client,
                         .dir = dir,
                         .after = "",
                         .names = arena_new(),
                         .entries = g_array_new(FALSE, FALSE, sizeof(DirEntry)),
                         .cached = true};
    return listing;
}

void listing_free(Listing *listing)
{
    arena_free(listing->names);
    g_array_unref(listing->entries);
    g_clear_pointer(&listing->attrs, g_array_unref);
    g_free(listing);
}

void listing_keep_attrs(Listing *listing)
{
    listing->attrs = g_array_new(FALSE, FALSE, sizeof(Attr));
}

Listing *listing_resume(Client *client, uint64_t dir, const char *after)
{
    Listing *listing = listing_new(client, dir);
    listing_keep_attrs(listing);
    listing->after = arena_text(listing->names, after);
    listing->ticket = cache_ticket(client->session->cache);
    listing->started = true;
    listing->cached = !*after;
    return listing;
}

const Attr *listing_attr(const Listing *listing, size_t index)
{
    g_assert(listing->attrs && index < listing->attrs->len);
    return &g_array_index(listing->attrs, Attr, index);
}

static int compare_entries(const void *a, const void *b)
{
    return strcmp(((const DirEntry *)a)->name, ((const DirEntry *)b)->name);
}

static bool fetch_page(Listing *listing, GError **error)
{
    Client *client = listing->client;
    g_autoptr(Arena) arena = arena_new();
    Atlas__ListRequest request = MESSAGE(list_request, .session = client->session->id, .dir = listing->dir,
                                         .after = bytes_of(listing->after));
    const Atlas__Listing *page = home_or_read(client->session, "List", &request, arena, error);
    if (!page)
        return false;
    home_observe(client->session, page->dir);
    listing->cached &= cache_put_listing(client->session->cache, listing->ticket, page, listing->cached);
    for (size_t i = 0; i < page->n_entries; i++) {
        const Atlas__Entry *entry = page->entries[i];
        DirEntry copy = {arena_text(listing->names, bytes_text(entry->name)), entry->attr->ino,
                         entry->attr->mode & S_IFMT};
        g_array_append_val(listing->entries, copy);
        listing->after = copy.name;
        if (listing->attrs) {
            Attr attr = attr_from_wire(entry->attr);
            contents_amend(client->contents, &attr);
            g_array_append_val(listing->attrs, attr);
        }
    }
    listing->ended = !page->more;
    return true;
}

bool listing_get(Listing *listing, size_t index, DirEntry *entry, GError **error)
{
    if (!listing->started) {
        listing->started = true;
        listing->ticket = cache_ticket(listing->client->session->cache);
        listing->ended =
            cache_list(listing->client->session->cache, listing->dir, listing->entries, listing->names);
        g_array_sort(listing->entries, compare_entries);
    }
    while (index >= listing->entries->len && !listing->ended)
        if (!fetch_page(listing, error))
            return false;
    *entry = index < listing->entries->len ? g_array_index(listing->entries, DirEntry, index) : (DirEntry){0};
    return true;
}
