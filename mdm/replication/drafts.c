#include "mdm/replication/drafts.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/paths.h"
#include "mdm/catalog/schema.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    MAX_TRIED = 2 * POLICY_MAX_REPLICAS
};

typedef struct {
    Drafts *drafts;
    uint32_t tried[MAX_TRIED];
    size_t tried_count;
    Draft draft;
} Attempt;

void drafts_want_like(Drafts *drafts, const ObjectInfo *object)
{
    const ReplicaInfo *replicas = object->live_count ? object->live : object->damaged;
    for (size_t i = 0;
         i < MIN(object->live_count ? object->live_count : object->damaged_count, POLICY_MAX_REPLICAS); i++)
        drafts->wanted[i] = replicas[i].site;
}

static bool choose_site(Store *store, void *context, GError **error)
{
    Attempt *attempt = context;
    const Drafts *drafts = attempt->drafts;
    for (size_t i = 0; i < POLICY_MAX_REPLICAS; i++) {
        attempt->draft.site = drafts->wanted[i];
        if (sites_is_up(drafts->manager->sites, drafts->wanted[i]) &&
            !ids_contain(attempt->tried, attempt->tried_count, drafts->wanted[i]))
            return true;
    }
    if (drafts->only_wanted)
        return fail(error, EIO, "a site that it lies on takes no new data");
    SiteChoice choice = {.ino = drafts->like,
                         .size = MAX(drafts->bytes, 1),
                         .avoid = attempt->tried,
                         .avoid_count = attempt->tried_count};
    attempt->draft.site = site_choice_best(drafts->manager, store, &choice, drafts->arena, error);
    return attempt->draft.site;
}

static bool record(Store *store, void *context, GError **error)
{
    const Attempt *attempt = context;
    for (size_t i = 0; i < attempt->drafts->count; i++)
        store_run(store,
                  "INSERT INTO replica(object, tag, site, state) VALUES(?1, ?2, ?3, " REPLICA_COPYING ")",
                  INT(attempt->drafts->first + i), INT(attempt->draft.tag), INT(attempt->draft.site));
    return fault_pass("pack.recording", error);
}

static bool take_numbers(Store *store, void *context, GError **error)
{
    (void)error;
    Drafts *drafts = context;
    drafts->first = schema_take_ids(store, drafts->count);
    return true;
}

bool drafts_make(Drafts *drafts, GError **error)
{
    Catalog *catalog = drafts->manager->catalog;
    if (!catalog_write(catalog, take_numbers, drafts, LAZILY, error)) {
        drafts->first = 0;
        return false;
    }
    Attempt attempt = {.drafts = drafts};
    g_autoptr(GError) refusal = NULL;
    while (drafts->made_count < CLAMP(drafts->copies, 1, POLICY_MAX_REPLICAS)) {
        attempt.draft = (Draft){.tag = drafts->pack ? replica_new_pack_tag() : replica_new_tag()};
        /* Why a site refused says more than that none is left. */
        if (attempt.tried_count == MAX_TRIED ||
            !catalog_read(catalog, choose_site, &attempt, refusal ? NULL : &refusal))
            return error_move(error, &refusal);
        if (!catalog_write(catalog, record, &attempt, DURABLY, error))
            return false;
        attempt.tried[attempt.tried_count++] = attempt.draft.site;
        sites_add_backlog(drafts->manager->sites, attempt.draft.site, drafts->bytes);
        if (!drafts->make(drafts, &attempt.draft, refusal ? NULL : &refusal))
            continue;
        if (!attempt.draft.outcomes)
            break;
        drafts->made[drafts->made_count++] = attempt.draft;
    }
    return fault_pass("pack.made", error);
}

ProtobufCBinaryData drafts_path(const Drafts *drafts, const Draft *draft, size_t index)
{
    return objects_path(bytes_of(""), drafts->first + index, draft->tag, drafts->arena);
}

const Atlas__Sealed *drafts_failure(const Drafts *drafts, size_t index)
{
    for (const Draft *draft = drafts->made; draft < drafts->made + drafts->made_count; draft++)
        if (draft->outcomes[index]->code)
            return draft->outcomes[index];
    return NULL;
}

bool drafts_adopt(const Drafts *drafts, Store *store, size_t index, GError **error)
{
    for (const Draft *draft = drafts->made; draft < drafts->made + drafts->made_count; draft++)
        if (!store_change(
                store,
                "UPDATE replica SET state = " REPLICA_LIVE
                ", mtime = ?3, verified = ?4 WHERE object = ?1 AND tag = ?2 AND state = " REPLICA_COPYING,
                INT(drafts->first + index), INT(draft->tag), INT(draft->outcomes[index]->mtime_ns),
                INT(clock_wall_ns())))
            return fail(error, EIO, "a site has been removed");
    return true;
}

void drafts_end(const Drafts *drafts)
{
    if (drafts->first)
        catalog_run(drafts->manager->catalog, LAZILY, NULL,
                    "UPDATE replica SET state = " REPLICA_RETIRED
                    " WHERE object >= ?1 AND object < ?2 AND +state = " REPLICA_COPYING,
                    INT(drafts->first), INT(drafts->first + drafts->count));
}
