/* One Euler step of Lorenz-96. Arrays are (state, member) with members adjacent in memory;
   Fortran would declare them as x(members, states). */
void ring_step(long states, long members, double dt, const double *restrict forcing,
               const double *restrict x, double *restrict out)
{
    for (long i = 0; i < states; i++) {
        const double *far = x + (i + states - 2) % states * members;
        const double *near = x + (i + states - 1) % states * members;
        const double *here = x + i * members;
        const double *ahead = x + (i + 1) % states * members;
        for (long j = 0; j < members; j++) {
            double rate = (ahead[j] - far[j]) * near[j] - here[j] + forcing[j];
            out[i * members + j] = here[j] + dt * rate;
        }
    }
}
