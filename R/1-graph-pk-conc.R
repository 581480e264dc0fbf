# `pk_conc()` and the help page on dosing records. `lower_concentration()` reads its calls.

# nolint start: object_name_linter.
#' Concentration in a linear compartment model
#'
#' Inside the formula of [mixed_model()], `pk_conc()` is the concentration in the central
#' compartment of a model with one, two or three compartments, under the dosing records of the data.
#' It is an expression like any other, in closed form, and stays accurate where rate constants
#' coincide.
#'
#' @section Dosing records:
#' These rules hold for [differential equations][latentfim-equations] too. The columns have NONMEM's
#' meanings, and their names may be in any letter case. Only `TIME` and `AMT` are required. In the
#' other columns a missing value counts as zero.
#'
#' * `TIME`: rows with the same time act in the order of the data. Rows that are out of order are
#'   sorted by time, with a message. But a clock that restarts with a dose begins a new period.
#'   [latentfim-data] gives the rules for periods, clock times and dates.
#' * `AMT`: the dose.
#' * `EVID`: 0 observation, 1 dose, 2 other, 3 reset, 4 reset and dose. Without `EVID`, rows with an
#'   `AMT` are doses. As in rxode2, 5 replaces the compartment's amount by `AMT`, and 6 multiplies
#'   it by `AMT`; the lag, the bioavailability and `ADDL` apply as to a dose. RxODE's older codes
#'   are read too: 101 is a bolus into compartment 1, and 10101 starts an infusion there at the rate
#'   `AMT`, or ends the infusion if `AMT` is negative.
#' * `MDV`: 1 for a row that is not an observation. A row without a response is not one either.
#' * `CMT`: the compartment that a dose enters, by number or by name. The default is the first. The
#'   compartments of `pk_conc()` are `depot` (if there is a `ka`), `central`, `peripheral` and
#'   `peripheral2`. A sample's `CMT` does not change what is predicted, so samples from several
#'   compartments are refused unless the formula itself uses that column.
#' * A negative `CMT` turns that compartment off: it is emptied, its infusions end, and it stays
#'   empty until a dose, a reset, or a row with `EVID` 2 and its number turns it on. A sample with a
#'   negative `CMT` is taken first. Urine is collected over intervals in this way.
#' * `ADM`: Monolix's route. If there is no `CMT`, `ADM` is read as the compartment's number.
#'   `pk_conc()` does so only if there are several routes and the formula does not use `ADM`.
#' * `RATE`: an infusion's rate, or -1 to use the model's `rate`, or -2 to use its `duration`.
#'   Bioavailability changes the duration if the rate is given, and the rate if the duration is
#'   given.
#' * `TINF` or `DUR`: an infusion's duration, in place of `RATE`. NONMEM gives these columns no
#'   meaning, so there is a warning (`latentfim_warning_duration`) if such a dose has a `RATE` of 0
#'   rather than none, or if `DUR` looks like a covariate.
#' * `II`, `ADDL`: `ADDL` more doses follow, `II` apart. An additional dose that falls on a row's
#'   time comes after that row. NONMEM gives it before the row, and so does [read_nonmem()].
#' * `SS`: steady state, as if the dose had been given every `II` for ever. With 1 this replaces all
#'   earlier doses, and with 2 it adds to them. The lag and the infusion may last longer than `II`.
#'   With `AMT` 0 and a `RATE`, the row ends a constant infusion that has run for ever.
#'
#' A reset, or `SS` 1, empties the compartments and cancels the doses still to come.
#'
#' A column may vary within a subject. Between two rows it then has the value of the later row. A
#' dose takes its lag, rate, duration and bioavailability from its own row, so samples may leave
#' those columns empty. An additional dose takes the bioavailability in force when it is given. That
#' is the next row's value or, if the next row has none, the value of the dose's row.
#'
#' `lag` and `bioavailability` act on every dose. In a study with oral and intravenous doses, write
#' `bioavailability = ifelse(CMT == 1, Fpo, 1)`.
#'
#' Data with several responses, marked by `DVID` or `YTYPE`, need [endpoints()].
#'
#' `pk_conc()` may drive [differential equations][latentfim-equations] or a [hazard()]. Its
#' compartments then become the first states, and all its calls in the formula must be the same.
#'
#' @param V,Cl Expressions: the central volume and the clearance.
#' @param ka Expression, optional: the rate constant of first-order absorption.
#' @param Q,V2 Expressions, optional: the intercompartmental clearance and the peripheral volume.
#' @param lag Expression, optional: the delay of each dose.
#' @param bioavailability Expression, optional: the factor on each dose.
#' @param Q2,V3 Expressions, optional: as `Q` and `V2`, for a second peripheral compartment.
#' @param rate,duration Expressions, optional: for infusions whose `RATE` is -1 and -2,
#'   respectively.
#' @return Nothing outside a formula, where it is an error.
#' @seealso [read_pk_data()], [latentfim-equations]
#' @examples
#' infants <- nlme::Phenobarb
#' names(infants) <- c("ID", "Wt", "Apgar", "ApgarInd", "TIME", "AMT", "DV")
#' model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl),
#'   start = c(V = 1, Cl = 0.01), transform = "log",
#'   covariates = list(V = ~ log(Wt), Cl = ~ log(Wt))
#' )
#' fit_mixed(model, infants, group = "ID")
#' @export
pk_conc <- function(V, Cl, ka, Q, V2, lag, bioavailability, Q2, V3, rate, duration) {
  # nolint end
  refuse_outside_formula("pk_conc")
}
