#include "mdm/recovery/findings.h"

enum {
    MAX_NOTES = 100
};

void tally_add(Tally *tally, FindingKind kind, const char *path, const char *note, Arena *arena)
{
    tally->counts[kind]++;
    if (note)
        ARENA_APPEND(arena, tally->notes, tally->note_count,
                     arena_take(arena, g_strconcat(path, note, NULL)));
}

void findings_take(Findings *findings, const Tally *tally)
{
    for (size_t i = 0; i < FINDING_COUNT; i++)
        findings->counts[i] += tally->counts[i];
    for (size_t i = 0; i < tally->note_count; i++) {
        g_message("%s", tally->notes[i]);
        if (findings->notes->len < MAX_NOTES)
            g_ptr_array_add(findings->notes, g_strdup(tally->notes[i]));
    }
}
