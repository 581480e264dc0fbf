# The functions that give a response's distribution in a formula, and the help on nested groups.

#' Several responses in one model
#'
#' `endpoints()` gives each kind of observation, or *endpoint*, its own distribution. Write it as
#' the right side of a formula for [mixed_model()], or as the last line of the block. The endpoints
#' share the parameters, the states and the random effects, as in a PK/PD model or a joint model of
#' a marker and an event.
#'
#' All the responses stand in one column. Another column gives each row's endpoint, by its name or
#' by its position in the call. If the names are themselves numbers, positions cannot be used. A
#' subject may lack an endpoint. A row needs only the columns that its endpoint reads, and a dose
#' needs no endpoint.
#'
#' `error` in [mixed_model()] is then one string or [error_model()] for all Gaussian means, or
#' several named by endpoint.
#' The residual variances carry the endpoint's name, as in `sigma2.cp` and `sigma2.prop.cp`. One
#' `censored` column serves all endpoints. [predict()], [residuals()] and [plot()] take an argument
#' `endpoint`.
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

#' Distributions with added zeros
#'
#' These wrap a distribution whose data have more zeros than it allows. Write one as the right side
#' of a formula for [mixed_model()], or as one of its [endpoints()].
#'
#' * `zero_inflated()` gives zero with the chance `p`, and otherwise a value of the distribution,
#'   which may be zero too.
#' * `hurdle()` gives zero with the chance `p`, and otherwise a value of the distribution given that
#'   it is not zero. `p` is then the whole chance of a zero.
#'
#' The two are the same for a continuous distribution, such as `dgamma()` or `dbeta()`. Predictions
#' are means that include the zeros.
#'
#' @param p An expression: the chance of the added zero.
#' @param distribution A call of one of the distributions of [mixed_model()], such as `dpois(mu)`.
#' @return Nothing outside a formula, where it is an error.
#' @examples
#' model <- mixed_model(y ~ zero_inflated(p, dpois(mu)),
#'   start = c(mu = 5, p = 0.1), transform = c(mu = "log", p = "logit"), random = "mu"
#' )
#' fit_mixed(model, MASS::epil, group = "subject")
#' @export
zero_inflated <- function(p, distribution) refuse_outside_formula("zero_inflated")

#' @rdname zero_inflated
#' @export
hurdle <- function(p, distribution) refuse_outside_formula("hurdle")

#' Events at a rate
#'
#' `hazard()` says that events occur at the rate `h`. Write it as the right side of a formula for
#' [mixed_model()], or as one of its [endpoints()]. The response is 1 for an event at the row's
#' `TIME`, and 0 for no event up to that time. It may also be a `Surv()`; see [latentfim-survival].
#'
#' The rate may depend on `TIME` (or `t`), covariates, random effects, states and [pk_conc()]. It is
#' integrated in closed form if it is a sum of terms that are constant, exponential or a power in
#' time, perhaps within `ifelse()` on the time. That covers the exponential, Gompertz, Weibull and
#' piecewise constant models. Any other hazard is integrated with the [differential
#' equations][latentfim-equations], and the solver's error is measured and reported. If a column
#' changes within a subject, each value applies to the time up to its row. A row without a value
#' takes the next row's.
#'
#' @section Time at risk:
#' A row is at risk from the previous row of the same endpoint, and a first row from time 0. Rows of
#' other endpoints have no effect on that. [summary()][summary.latentfim_fit()] gives each hazard's
#' units, events and total time at risk: compare them with what you know of the study.
#'
#' * **Repeated events** are rows with a 1, and a last row with a 0 ends the follow-up.
#' * **Competing risks** are two endpoints, each with a row at the time when the subject leaves.
#' * **Delayed entry and gaps** are given by `entry`, or by a row of the endpoint that has no
#'   response. `entry` may be the same on all of a subject's rows, or be each row's own start. It is
#'   also the way to be at risk before time 0. The random effects' distribution is that of the
#'   subjects who entered.
#' * **Resets** (`EVID` 3 or 4) do not interrupt the risk while `TIME` runs on. If `TIME` goes back,
#'   a new spell begins at the reset. Each spell needs a row of the endpoint to end it.
#'
#' A fit stops if a unit's intervals overlap, if an event comes before its entry, or if rows follow
#' an event that `then` makes final. It warns of rows that end before their risk begins, and of rows
#' that look like those of several individuals.
#'
#' @section Who is at risk:
#' The *unit* at risk is usually the subject. If `group` names hospitals or litters, each holds
#' several units, with a clock each. Name their column as `unit`; it need have no random effect.
#'
#' Without `unit`, the groups of a [nested][latentfim-levels] column are occasions of one history if
#' their labels recur from subject to subject and follow each other in time. They are units if their
#' times start again or coincide, or if their labels are unique and unrelated to the order of the
#' times. Where the data do not decide, they are taken as occasions, with a warning. In a model
#' without doses, a column `OCC` whose times start again also separates units.
#'
#' @section Simulation:
#' Event times are found by inverting the cumulative hazard. In a design, the endpoint's rows mark
#' the time at risk, so one row at the end of follow-up is enough. If you do not give `then`, it is
#' inferred from the events in the data, or else in the fit. With none, it is `"leave"`.
#'
#' The data do not say how long a subject who had the event would otherwise have been followed. Such
#' a subject therefore takes the later observation times of others who were still in the study,
#' which amounts to the Kaplan-Meier estimate of the follow-up. These times count from each
#' subject's entry, unless those without an event differ less in when their follow-up ends than in
#' how long it lasts. A limit that several of them reach, such as an age, is kept. The subject gets
#' no further doses, and keeps its last covariates. Each spell is simulated on its own.
#'
#' A hazard may read a column with the time of the last event, as in a renewal process, or with the
#' number of earlier events. Such a column is recognised from the data's events, and each simulated
#' event updates it. For a design without events, name the first kind in `previous`. A column that
#' seems to depend on the events in another way, or that something else in the model reads, keeps
#' the data's values, with a warning.
#'
#' @param h Expression: the hazard.
#' @param entry Optional: a number, or the name of a column. There is no risk before that time.
#' @param then Optional string. After an event the subject may `"leave"` the study, `"stay"` with no
#'   further event of this kind, or `"repeat"` it.
#' @param unit Optional: the name of the column that tells apart the individuals at risk within a
#'   subject, or of the subjects' own column. It applies to all of a model's hazards.
#' @param previous Optional, for simulation: the name of the column that holds the time of the last
#'   event. Until the first event it keeps the value of the unit's first row.
#' @return Nothing outside a formula, where it is an error.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' model <- mixed_model(status == 2 ~ hazard(k / scale * (time / scale)^(k - 1)),
#'   start = c(scale = 300, k = 1), transform = "log", random = NULL,
#'   covariates = list(scale = ~ factor(sex))
#' )
#' lung <- transform(survival::lung, id = seq_along(time))
#' fit_mixed(model, lung, group = "id")
#' @export
hazard <- function(h, entry, then, unit, previous) refuse_outside_formula("hazard")

#' Responses written with `Surv()`
#'
#' The left side of a formula for [mixed_model()] may be a call of `Surv()`, or a column of that
#' class. The arguments mean what they do in the survival package, which need not be attached. The
#' right side is a distribution of times, such as `dweibull()`, or a [hazard()].
#'
#' | left side | the event |
#' | --- | --- |
#' | `Surv(time, status)` | is at `time`, or later if `status` is 0 |
#' | `Surv(time, status, type = "left")` | is at `time`, or earlier if `status` is 0 |
#' | `Surv(from, to, type = "interval2")` | lies between the two; `NA` leaves an end open |
#' | `Surv(from, to, code, type = "interval")` | depends on `code`, as below |
#' | `Surv(start, stop, status)` | is at `stop` or later, given none before `start` |
#'
#' The `code` is 0 for an event after `from`, 1 at it, 2 before it, and 3 between `from` and `to`.
#' A status may be coded 0 and 1, 1 and 2, or `FALSE` and `TRUE`. A multi-state `Surv()` is refused:
#' write competing risks as [endpoints()] with a hazard each.
#'
#' Each row is at risk from its own `start`, or else from 0 or the hazard's `entry`. A subject may
#' therefore hold several individuals, as in a shared frailty model. If intervals with a `start`
#' overlap, all are counted, with a warning unless `nested` or the hazard's `unit` tells the
#' individuals apart.
#'
#' In a hazard, write the running time as `TIME`, or by its name in `Surv()`. With a `start`, a
#' distribution is fitted through its hazard. Its predictions are then expected numbers of events,
#' and it is simulated as a [hazard()] is. For an event within an interval, a hazard's prediction
#' and time at risk run to the interval's end.
#'
#' `simulate(format = "data")` puts exact times in the columns that `Surv()` names. The data do not
#' say when a simulated subject would be examined, so a design, bootstrap or predictive check of
#' intervals needs `censoring = list()`, and then describes a study with exact times.
#'
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' model <- mixed_model(Surv(tstart, tstop, status) ~ hazard(rate),
#'   start = c(rate = 0.003), transform = "log", covariates = list(rate = ~treat)
#' )
#' summary(fit_mixed(model, survival::cgd, group = "id"))
#' @name latentfim-survival
NULL

#' Categorical responses
#'
#' These functions give the distribution of a factor's K levels, or of the codes 1 to K. Write them
#' as the right side of a formula for [mixed_model()], or as one of its [endpoints()].
#' `dcategorical()` takes all K probabilities. `dcumulative()` takes the first K - 1 cumulative
#' probabilities, so `dcumulative(plogis(t1 - u), plogis(t2 - u))` is a proportional-odds model.
#'
#' Parameter values are rejected if the probabilities leave the range from 0 to 1, fall out of
#' order, or do not add up to 1. The starting values must therefore give valid probabilities. Within
#' [endpoints()] the response must be a code. `predict(type = "probability")` gives the
#' probabilities, and [simulate()] gives codes.
#'
#' The probabilities may depend on the previous response, through a column that holds it. A
#' simulation then updates that column from row to row. If the data have responses, the column is
#' found automatically. For a design without responses, name the column in `previous`.
#'
#' @param ... Expressions: the probabilities.
#' @param previous Optional: the name of the column that holds the previous category, as a code or
#'   as a factor with the same levels. A subject's first row keeps the data's value.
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
#' pupils within schools. Only the subjects, named by `group`, are independent, so there is one
#' score per subject. The score standard errors therefore need many subjects, however many groups
#' each subject has.
#'
#' Each entry of `nested` is written like `random`, and a parameter may appear in either or both. A
#' group's label is a number or text, and the same label in two subjects means two groups. With
#' several columns, give the outermost first. Each must lie within the one before: crossed factors
#' are refused. A column that is crossed with the subjects, as raters or items are, cannot be told
#' by its labels, so the fit warns if groups with one label have similar effects in different
#' subjects. A row that is not an observation and has no label takes the next row's label.
#' `ranef(fit, level = "OCC")` gives the groups' effects.
#'
#' @section How they are integrated:
#' Groups are independent given their subject's effects, unless drug carries over from one to the
#' next. Independent groups are integrated one at a time, so the time is linear in their number, and
#' a linear Gaussian model stays in closed form. A nonlinear model may have up to four nested
#' effects at each level. With two levels of groups and four or more effects in all, a fit may take
#' minutes, and finds only the maximum next to its start.
#'
#' With dosing records, occasions are independent only if each begins with a reset (`EVID` 3 or 4,
#' or `SS` 1). Otherwise all of a subject's effects are integrated together. A subject may then have
#' at most 40 effects, counting every occasion's separately. A model with many effects and few
#' groups is also integrated in this way, because that is faster. So are occasions that share an
#' interval at risk of a [hazard()], if the hazard differs between them.
#'
#' @section Covariates that change:
#' A covariate that differs between a subject's observations acts on its parameter row by row, on
#' the transformed scale. With dosing records, covariates and occasions follow the rule in
#' [pk_conc()]: between two rows, the later row's values apply. A dose row without the covariate
#' takes the next row's value.
#'
#' A model function that must be called in R can have neither nested effects nor such covariates.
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
