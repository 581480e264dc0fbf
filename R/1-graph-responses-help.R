#' Several responses in one model
#'
#' As the right side of a formula for [mixed_model()], or the last line of its block, `endpoints()`
#' gives each kind of observation its own distribution. They share the parameters, the states and
#' the random effects, as in a PK/PD model or a joint model of a marker and an event.
#'
#' All the responses stand in one column, and another holds each row's endpoint: by name, or by its
#' position in the call. If the names are numbers, only names count. A subject may lack an endpoint.
#' A row needs only the columns that its own endpoint reads, and a dose needs no endpoint.
#'
#' `error` in [mixed_model()] is then one string for all Gaussian means, or is named by endpoint.
#' Their residual variances are named as in `sigma2.cp` and `sigma2.prop.cp`. The column named by
#' `censored` serves them all. [predict()], [residuals()] and [plot()] take an `endpoint`.
#'
#' @param column The name of the column that holds each row's endpoint.
#' @param ... Named expressions: each a Gaussian mean, a distribution, a [hazard()], categories or a
#'   `log_density()`.
#' @return Nothing outside a formula, where it is an error.
#' @seealso `vignette("joint-models")`
#' @examples
#' mixed_model(
#'   DV ~ {
#'     conc <- pk_conc(V = V, Cl = Cl, ka = ka)
#'     endpoints(DVID, cp = conc, effect = E0 + Emax * conc / (C50 + conc))
#'   },
#'   start = c(ka = 1, V = 20, Cl = 2, E0 = 10, Emax = 50, C50 = 2), transform = "log",
#'   random = c("V", "Cl", "C50"), error = c(cp = "proportional")
#' )
#' @export
endpoints <- function(column, ...) refuse_outside_formula("endpoints")

#' Events at a rate
#'
#' As the right side of a formula for [mixed_model()], or as one of its [endpoints()], `hazard()`
#' says that events come at the rate `h`. The response is 1 for an event at the row's `TIME`, and 0
#' for none up to it. The subject is at risk from time 0, or from its previous row of that endpoint.
#'
#' The rate may depend on `TIME` (or `t`), on covariates, random effects and states, and on
#' [pk_conc()]. It is integrated in closed form if it is a sum of terms that are constant,
#' exponential or a power in time, perhaps within `ifelse()` on the time. That covers the
#' exponential, Gompertz, Weibull and piecewise constant models. Any other is added to the
#' [differential equations][latentfim-equations], whose error is measured and reported. A column
#' that changes within a subject acts up to its row, and a row without it takes the next value.
#'
#' * **Repeated events** are rows with a 1, and a last row with a 0 ends the follow-up.
#' * **Competing risks** are two endpoints, each with a row at the time when the subject leaves.
#' * **Delayed entry** is given by `entry`, or by a row of the endpoint that has no response. A
#'   reset (`EVID` 3) starts the risk anew, as for another spell with a clock of its own.
#'
#' @section Simulation:
#' Event times are found by inverting the cumulative hazard. In a design, the endpoint's rows mark
#' the time at risk, so one row at the end of follow-up is enough. Unless `then` is given, it is
#' taken from the responses of the data, and is `"leave"` if they have none.
#'
#' The data do not say how long a subject who had the event would have been followed. It takes the
#' later observation times of others who were still in the study, which is the Kaplan-Meier estimate
#' of that. It gets no further doses, and keeps its last covariates. Columns are not updated by
#' simulated events.
#'
#' @param h Expression: the hazard.
#' @param entry Optional: a number, or the name of a column. There is no risk before that time.
#' @param then Optional string, for simulation. After an event the subject may `"leave"` the study,
#'   `"stay"` with no further event of this kind, or `"repeat"` it.
#' @return Nothing outside a formula, where it is an error.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' model <- mixed_model(status == 2 ~ hazard(k / scale * (time / scale)^(k - 1)),
#'   start = c(scale = 300, k = 1), transform = "log", random = NULL,
#'   covariates = list(scale = ~ factor(sex))
#' )
#' lung <- transform(survival::lung, id = seq_along(time))
#' fit_mixed(model, lung, group = "id")
#' @export
hazard <- function(h, entry, then) refuse_outside_formula("hazard")

#' Categorical responses
#'
#' As the right side of a formula for [mixed_model()], or as one of its [endpoints()], these give
#' the distribution of a factor's K levels, or of the codes 1 to K. `dcategorical()` takes all K
#' probabilities. `dcumulative()` takes the K - 1 probabilities of a level or any below it, so that
#' `dcumulative(plogis(t1 - u), plogis(t2 - u))` is a proportional-odds model.
#'
#' Values at which the probabilities leave the range from 0 to 1, fall out of order, or do not add
#' up to 1 are rejected, so the start must be valid. Within [endpoints()] the response is a code.
#' `predict(type = "probability")` gives the probabilities, and [simulate()] gives codes.
#'
#' The probabilities may depend on the previous response, through a column that holds it. A
#' simulation then updates that column from row to row. It finds such columns in data that have
#' responses; in a design without, name the column in `previous`.
#'
#' @param ... Expressions: the probabilities.
#' @param previous Optional: the name of the column that holds the previous category, as a code or
#'   as a factor with the same levels. A subject's first row keeps its own value.
#' @return Nothing outside a formula, where it is an error.
#' @examples
#' model <- mixed_model(pain ~ dcumulative(plogis(t1 - u), plogis(t2 - u)),
#'   start = c(t1 = -1, t2 = 1, u = 0), fixed = c(u = 0), random = "u", covariates = list(u = ~week)
#' )
#' theta <- c(t1 = -2, t2 = 0, u.week = -0.4, omega2.u = 1)
#' expected_fim(model, data.frame(week = 0:5), theta, n_subjects = 60)
#' @export
dcategorical <- function(..., previous) refuse_outside_formula("dcategorical")

#' @rdname dcategorical
#' @export
dcumulative <- function(..., previous) refuse_outside_formula("dcumulative")

#' Stop at a call that belongs in a formula
#' @param name String: its function.
#' @noRd
refuse_outside_formula <- function(name) {
  abort("formula", "`{name}()` has a meaning only inside the formula of `mixed_model()`.")
}

#' Occasions, nested groups, and covariates that change
#'
#' `nested = list(OCC = "Cl")` in [mixed_model()] gives `Cl` a further random effect, drawn anew for
#' each value of the column `OCC` within a subject. That models variability between occasions, or
#' pupils within schools. The subjects, named by `group`, stay independent, so the scores are
#' theirs: the score standard errors need many subjects, however many groups each has.
#'
#' Each entry is written as `random` is, and a parameter may be in either or both. Labels are
#' numbers or text, and mean nothing across subjects. Several columns must lie one within the other,
#' the outermost first; crossed factors are refused. A row that is no observation and has no label
#' takes the next. `ranef(fit, level = "OCC")` gives the groups' effects.
#'
#' @section How they are integrated:
#' Groups are independent given their subject's effects, unless one begins with what another has
#' left in the compartments. Each is then integrated by itself, so the time is linear in their
#' number, and a linear Gaussian model stays in closed form. A nonlinear one may have up to four
#' nested effects at a level.
#'
#' With dosing records, that needs each occasion to begin with a reset (`EVID` 3 or 4, or `SS` 1).
#' Otherwise drug carries over, and all of a subject's effects are integrated together. They may
#' number 20, counting those of each occasion of the subject that has most. A model with many
#' effects and few groups is integrated in that way too, since it is then the faster.
#'
#' @section Covariates that change:
#' A covariate that differs between a subject's observations acts on its parameter row by row, on
#' the transformed scale. With dosing records, it and the occasions follow the rule in [pk_conc()]:
#' each stretch of time takes the values of the row that ends it. A dose row without the covariate
#' takes the next value.
#'
#' Neither is possible for a model function that R must evaluate.
#'
#' @examples
#' model <- mixed_model(yield ~ a,
#'   start = c(a = 100), nested = list(Variety = "a"), covariates = list(a = ~nitro)
#' )
#' fit <- fit_mixed(model, nlme::Oats, group = "Block")
#' std_errors(fit, type = "observed")
#' head(ranef(fit, level = "Variety"))
#' @name latentfim-levels
NULL
