/* One run: a manager and some clients, which work while faults strike them, and are then checked. */
#pragma once

/* The first thread of the run. Its files go in the working directory. It fills in the Verdict `context`. */
void *federation_run(void *context);
