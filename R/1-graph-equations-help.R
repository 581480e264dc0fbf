#' Differential equations
#'
#' The `{ }` block of a formula in [mixed_model()] may hold differential equations, in rxode2's
#' spelling. Its last line is what is observed: a mean or a distribution, in terms of the states.
#' No compiler is needed, and every parameter has exact standard errors, with or without a random
#' effect.
#'
#' @section Statements:
#' | statement | meaning |
#' | --- | --- |
#' | `d/dt(x) <- ...` | a state and its equation. A state may be used above its equation. |
#' | `x(0) <- ...` | its initial value; zero by default |
#' | `f(x) <- ...` | the bioavailability of doses into it |
#' | `alag(x) <- ...` | their lag |
#' | `rate(x) <- ...`, `dur(x) <- ...` | their rate where `RATE` is -1, or duration where -2 |
#'
#' `if` and `else` may choose between these, and a branch that leaves an equation out makes it zero.
#' Only the equations may depend on states. A block has at most 100 states, and cannot also call
#' [pk_conc()].
#'
#' @section Time and doses:
#' The data need a column `TIME`, in any letter case. In the block that name is the running time,
#' and so is `t` if no column has it. The system starts at time 0, or at a subject's first record if
#' that is earlier, and again at each reset. Any other column keeps, over each stretch of time, the
#' value of the row that ends it.
#'
#' Dosing columns are optional, and are those of [pk_conc()]. States are numbered in the order of
#' their equations. A dose's `CMT` is a number or a state's name; without it doses enter the first.
#'
#' A steady state (`SS`) is found by repeating the dose from the initial values until the states
#' repeat too. It is an error if they never do, as when a saturable route is given more than it can
#' clear, or a state only accumulates. `SS` 2 adds that dose's own steady state, less the initial
#' values, to what is there, which is exact only for linear equations.
#'
#' @section How they are solved:
#' Linear equations are solved in closed form. Others take steps whose length follows their error,
#' by an explicit or a stiff method as needed. The tolerance follows the `precision` of
#' [saem_control()], and the solver's error is part of each standard error's numerical error.
#' Predictions and simulations have a relative tolerance of 1e-9. States below 1e-10 of the largest
#' that any has been are solved less accurately, so keep their units within that range.
#'
#' The solver stops exactly at doses, at changes of a column, and at switches that are linear in
#' time, such as `t > onset` or `t %% 24 < 8`, whose times may be parameters. It does not stop at a
#' switch on a state, such as `conc > mic`. The solution is still right there, but derivatives by a
#' parameter without a random effect may miss a term, and the fit warns (`not_smooth`) if they do.
#' Within the equations, a root or a fractional power of a negative state is zero. In the usual
#' compartments, a volume that makes a rate of exchange negative is an impossible value.
#'
#' Values of the parameters at which the solution grows without bound, has no steady state or needs
#' too many steps count as impossible. That is an error at the start, and a warning (`unsolved`) if
#' it cuts off likely values of a subject's random effects. Both name the subject and the time.
#'
#' @seealso `vignette("equations")` for a worked example, `vignette("methods")` for the methods.
#' @examples
#' doses <- transform(Theoph[Theoph$Time == 0, ], AMT = Dose * Wt, conc = NA)
#' records <- rbind(doses, transform(Theoph, AMT = 0))
#' model <- mixed_model(
#'   conc ~ {
#'     d/dt(depot) <- -ka * depot
#'     d/dt(central) <- ka * depot - Cl / V * central
#'     central / V
#'   },
#'   start = c(ka = 1, V = 20, Cl = 1.5), transform = "log"
#' )
#' fit_mixed(model, records, group = "Subject")
#' @name latentfim-equations
NULL
