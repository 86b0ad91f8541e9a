! Prints the mean, the standard deviation and the gradient of each output, in the middle of the inputs' ranges.
! Usage: predict MODEL
program predict
    use dynagp
    implicit none
    type(c_ptr) :: model, name
    integer(c_size_t) :: inputs, outputs, j
    real(c_double) :: low, high
    real(c_double), allocatable :: x(:), mean(:), sd(:), gradient(:, :)
    character(4096) :: path

    call get_command_argument(1, path)
    call check(dynagp_load(trim(path) // c_null_char, model))
    call check(dynagp_sizes(model, inputs, outputs))

    allocate (x(inputs), mean(outputs), sd(outputs), gradient(inputs, outputs))
    do j = 1, inputs
        call check(dynagp_input(model, j - 1, name, low, high))
        x(j) = (low + high) / 2
        print "(3a, g0)", "# ", dynagp_text(name), " = ", x(j)
    end do

    call check(dynagp_predict(model, x, inputs, mean, sd, outputs))
    call check(dynagp_gradient(model, x, inputs, gradient, inputs * outputs))
    do j = 1, outputs
        print "(*(es26.17e3))", mean(j), sd(j), gradient(:, j)
    end do

    deallocate (x, mean, sd, gradient)
    call dynagp_free(model)

contains

    subroutine check(code)
        integer(c_int), intent(in) :: code
        if (code /= 0) then
            print "(a)", dynagp_text(dynagp_error())
            error stop 1
        end if
    end subroutine
end program
