#include "proto/revocations.h"

#include "base/revocations.h"

void revocations_to_orders(Atlas__SiteOrders *orders, Arena *arena)
{
    g_autoptr(GList) names = revocations_names();
    for (const GList *name = names; name; name = name->next) {
        Atlas__Revocation *revocation = MESSAGE_NEW(arena, revocation);
        revocation->name = name->data;
        revocation->epoch = revocations_epoch(name->data);
        MESSAGE_APPEND(arena, orders, revoked, revocation->name);
        MESSAGE_APPEND(arena, orders, revocations, revocation);
    }
}

void revocations_from_wire(char *const *names, size_t name_count, Atlas__Revocation *const *revocations,
                           size_t count)
{
    for (size_t i = 0; i < count; i++)
        revocations_note(revocations[i]->name, revocations[i]->epoch);
    for (size_t i = 0; i < name_count; i++)
        revocations_note(names[i], 1);
}
