/* An FMU of FMI 2 and 3 with x' = x + gain (u + w), whose parameters choose its habits. compiled.py describes it.
   It refuses what the standard forbids: a parameter after the start, an input before it, a step past the stop. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { U, W, X, GAIN, ENDS_AT, ENDS_ABOVE, TIME, STOP, PID, HABIT, REVERSED, LABEL, COUNT, V, Y, M, N, VARIABLES };
enum { NONE = 1, FAILS_TO_TERMINATE, LITTERS, DISCARDS, HANGS_AGAIN };
enum { OK, DISCARD = 2, ERROR };
enum { INSTANTIATED, CONFIGURING, STARTED };
typedef struct { double v[VARIABLES][9]; int mode; bool ended; char litter[4096]; } Plant;
typedef const unsigned *Refs;
#define S(name) p->v[name][0]

static void *instantiate(const char *resources) {
    Plant *p = calloc(1, sizeof(Plant));
    S(GAIN) = 1, S(ENDS_AT) = S(ENDS_ABOVE) = 1e300, S(HABIT) = NONE, S(N) = 2, S(PID) = getpid();
    S(V) = p->v[V][1] = p->v[V][2] = 7, S(M) = p->v[M][3] = 1;
    strcat(strcpy(p->litter, strchr(resources, '/')), "/../litter");
    return p;
}

static size_t size(Plant *p, unsigned r) { return r == V || r == Y ? S(N) : r == M ? S(N) * S(N) : 1; }

static int set(Plant *p, unsigned r, size_t i, double value) {
    bool is_input = r == U || r == W || r == V;
    p->v[r][i] = value;
    return p->mode == (is_input ? STARTED : r == N ? CONFIGURING : INSTANTIATED) ? OK : ERROR;
}

static int start(Plant *p) {
    p->mode = STARTED;
    if (S(HABIT) == HANGS_AGAIN && getenv("STARTED")) sleep(600);
    setenv("STARTED", "1", 1);
    return S(HABIT) == LITTERS && (mkdir("output", 0700) || mkdir(p->litter, 0700)) ? ERROR : OK;
}

static int step(Plant *p, double time, double dt) {
    if (p->ended || fabs(time - S(TIME)) > 1e-6 || (S(STOP) >= 0 && time + dt > S(STOP))) return ERROR;
    S(X) += (S(REVERSED) ? -1 : 1) * S(GAIN) * (S(U) + S(W)), S(TIME) = time + dt;
    for (int n = S(N), i = 0; i < n; i++) {
        p->v[Y][i] = 0;
        for (int j = 0; j < n; j++) p->v[Y][i] += p->v[M][n * i + j] * p->v[V][j];
    }
    p->ended = S(TIME) >= S(ENDS_AT) || fabs(S(X)) > S(ENDS_ABOVE);
    return p->ended || S(HABIT) == DISCARDS ? DISCARD : OK;
}

#define SETTER(name, type, value) \
    int name(Plant *p, Refs r, size_t n, type *values) { \
        for (size_t i = 0; i < n; i++) \
            for (size_t j = 0; j < size(p, r[i]); j++, values++) \
                if (set(p, r[i], j, value)) return ERROR; \
        return OK; \
    }
SETTER(fmi2SetReal, double, *values)
SETTER(fmi2SetInteger, int, *values)
SETTER(fmi2SetBoolean, int, *values)
SETTER(fmi2SetString, char *, strlen(*values))
SETTER(fmi3SetFloat64, double, *values)
SETTER(fmi3SetInt32, int32_t, *values)
SETTER(fmi3SetInt64, int64_t, *values)
SETTER(fmi3SetUInt64, uint64_t, *values)
SETTER(fmi3SetBoolean, bool, *values)
SETTER(fmi3SetString, char *, strlen(*values))

int fmi2GetReal(Plant *p, Refs r, size_t n, double *values) {
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < size(p, r[i]); j++) *values++ = p->v[r[i]][j];
    return OK;
}
void *fmi2Instantiate(char *name, int type, char *guid, char *resources) { return instantiate(resources); }
int fmi2SetupExperiment(Plant *p, int has_tolerance, double tolerance, double time, int has_stop, double stop) {
    S(TIME) = time, S(STOP) = has_stop ? stop : -1;
    return OK;
}
int fmi2EnterInitializationMode(Plant *p) { return start(p); }
int fmi2ExitInitializationMode(Plant *p) { return OK; }
int fmi2DoStep(Plant *p, double time, double dt) { return step(p, time, dt); }
int fmi2GetBooleanStatus(Plant *p, int kind, int *value) { return *value = p->ended, kind == 3 ? OK : DISCARD; }
int fmi2Terminate(Plant *p) { return S(HABIT) == FAILS_TO_TERMINATE ? ERROR : OK; }
void fmi2FreeInstance(Plant *p) { free(p); }

void *fmi3InstantiateCoSimulation(char *name, char *token, char *resources) { return instantiate(resources); }
int fmi3EnterConfigurationMode(Plant *p) { return p->mode = CONFIGURING, OK; }
int fmi3ExitConfigurationMode(Plant *p) { return p->mode = INSTANTIATED, OK; }
int fmi3EnterInitializationMode(Plant *p, bool has_tolerance, double tolerance, double time, bool has_stop, double stop) {
    return fmi2SetupExperiment(p, 0, 0, time, has_stop, stop), start(p);
}
int fmi3ExitInitializationMode(Plant *p) { return OK; }
int fmi3GetFloat64(Plant *p, Refs r, size_t n, double *values, size_t count) {
    for (size_t i = 0; i < n; i++) count -= size(p, r[i]);
    return count ? ERROR : fmi2GetReal(p, r, n, values);
}
int fmi3DoStep(Plant *p, double time, double dt, bool no_rollback, bool *event, bool *ended) {
    int status = step(p, time, dt);
    *ended = p->ended;
    return p->ended && S(HABIT) != DISCARDS ? OK : status;
}
int fmi3Terminate(Plant *p) { return fmi2Terminate(p); }
void fmi3FreeInstance(Plant *p) { free(p); }
