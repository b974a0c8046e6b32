! external_program.py in Fortran. To use it:
!     gfortran -O2 -o pendulum external_program.f90
!     EXTERNAL_PROGRAM=./pendulum distenkbf run external.toml -o external.h5
program pendulum
    implicit none
    integer, parameter :: substeps = 20
    integer :: given, answer, ticket, members, states, parameters, member, k
    double precision :: t, dt
    double precision, allocatable :: x(:), a(:)

    open (newunit=given, file="input.txt", status="old", action="read")
    open (newunit=answer, file="output.txt", status="new", action="write")
    read (given, *) ticket, members, states, parameters
    read (given, *) t, dt
    allocate (x(states), a(parameters))
    do member = 1, members
        read (given, *) x, a
        do k = 1, substeps
            x(2) = x(2) - dt/substeps*a(1)*sin(x(1))
            x(1) = x(1) + dt/substeps*x(2)
        end do
        write (answer, "(*(es25.16e3))") x
    end do
    write (answer, *) ticket
    close (answer)
end program pendulum
