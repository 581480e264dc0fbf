# The help page on differential equations.

#' Differential equations
#'
#' The `{ }` block of a formula in [mixed_model()] may hold differential equations, written as in
#' rxode2. The block's last line gives the mean or the distribution of the response, in terms of the
#' states. No compiler is needed. Every parameter has exact standard errors, whether or not it has a
#' random effect.
#'
#' @section Statements:
#' | statement | meaning |
#' | --- | --- |
#' | `d/dt(x) <- ...` | a state and its equation. A state may be used above its equation. |
#' | `x(0) <- ...` | the state's initial value; zero by default |
#' | `f(x) <- ...` | the bioavailability of doses into the state |
#' | `alag(x) <- ...` | the lag of those doses |
#' | `rate(x) <- ...`, `dur(x) <- ...` | a dose's rate if `RATE` is -1, or its duration if -2 |
#'
#' These statements may stand within `if` and `else`. In a branch that leaves an equation out, the
#' derivative is zero. Of the statements above, only the equations may depend on states. A block has
#' at most 100 states. If it also calls [pk_conc()], those compartments become the first states.
#'
#' @section Time and doses:
#' The data need a column `TIME`, in any letter case. In the block, that name stands for continuous
#' time, and so does `t` unless a column is called `t`. The system starts at time 0, or at a
#' subject's first record if that is earlier, and starts again at each reset. Between two rows,
#' every other column has the value of the later row.
#'
#' Dosing columns are optional, and are described in [pk_conc()]. States are numbered in the order
#' of their equations. A dose's `CMT` is a state's number or name. Without `CMT`, doses enter the
#' first state.
#'
#' A steady state (`SS`) is found by repeating the dose, starting from the initial values, until the
#' states repeat too. It is an error if they never do, as when a saturable route is given more than
#' it can clear. A state that only accumulates, such as an area under the curve, needs no steady
#' state if no other equation reads it: it starts from its initial value at a dose with `SS` 1.
#' Inputs that depend on time are followed back before the dose, so they must be defined there.
#' For an effect that only begins at time 0, write `pmax(t, 0)` in place of `t`.
#'
#' With `SS` 2, the difference between the steady states with and without the dose is added to the
#' current states. That is exact for linear equations. For others there is a warning
#' (`latentfim_warning_superposition`), and the doses are better given with `ADDL`.
#'
#' @section How they are solved:
#' Linear equations are solved in closed form. Others are solved with adaptive steps, by an explicit
#' or a stiff method as needed. In a fit the tolerance follows the `precision` of [saem_control()],
#' and the solver's error is included in the numerical errors of the log-likelihood and of each
#' standard error. Predictions and simulations use a relative tolerance of 1e-9. A state is solved
#' less accurately when it is below 1e-10 of the largest value that any state has reached, so choose
#' units that avoid this.
#'
#' Where it saves time, a fit interpolates a subject's states between a few hundred solves. Each
#' such integral is tested against the solver, and the interpolation's error is part of the
#' numerical errors too. With nonlinear equations, a combination of transformed parameters cannot be
#' told from a flat ridge if its standard error is above 10, or above 2 where the parameters make up
#' for each other almost wholly. Those parameters are reported as `unidentified`.
#'
#' An input may depend on time in any way. The solver stops exactly at doses, at changes of a
#' column, and wherever a comparison, `pmax()`, `abs()`, `floor()`, `%%` or the like switches, as in
#' `t > onset` or `cos(2 * pi * t / 24) > level`. The time of a switch may depend on parameters and
#' columns. Steps are also kept short enough to follow a smooth pulse, such as `dnorm(t, peak, w)`.
#'
#' A switch on a state, such as `conc > mic`, is found exactly too if the state is one of the usual
#' compartments. On any other state it is only noticed by the steps. An episode that is much shorter
#' than the time in which that state changes may then be missed, and so may a term of the derivative
#' with respect to a parameter without a random effect. The fit warns (`not_smooth`) of the latter.
#'
#' Within the equations, a root or a fractional power of a negative state is zero. In the usual
#' compartment models, a volume that makes a rate of exchange negative counts as impossible.
#'
#' Parameter values also count as impossible if the solution grows without bound, has no steady
#' state or needs too many steps, or if an input varies too fast to follow. Impossible starting
#' values are an error. If likely values of a subject's random effects are impossible, the fit warns
#' (`unsolved`). Both messages name the subject and the time.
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
