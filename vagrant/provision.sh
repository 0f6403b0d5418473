#!/bin/sh
# Sets up one machine of the Vagrantfile, whose interfaces have their addresses already.
set -eu
name=$1
export DEBIAN_FRONTEND=noninteractive

install_missing() {
    dpkg --status "$@" >/dev/null 2>&1 && return
    apt-get update --quiet
    apt-get install --quiet --yes --no-install-recommends "$@"
}

case $name in
h*)
    install_missing iputils-ping traceroute
    [ "$name" = h1 ] && gateway=10.3.1.11 || gateway=10.3.2.13
    route="ip route replace 10.0.0.0/14 via $gateway"
    $route
    mkdir -p /etc/network/if-up.d
    printf '#!/bin/sh\n%s 2>/dev/null || true\n' "$route" >/etc/network/if-up.d/fatih-lab
    chmod +x /etc/network/if-up.d/fatih-lab
    exit
    ;;
esac

install_missing adduser frr nftables
dpkg --install --force-confold /tmp/fatih.deb

id=10.0.0.${name#r}
printf 'net/ipv4/ip_forward=1\nnet/ipv4/conf/all/rp_filter=0\n' >/etc/sysctl.d/90-fatih-lab.conf
{
    printf 'interface lo\n ip address %s/32\n ip ospf area 0\n ip ospf passive\n' "$id"
    ip -4 -oneline address show to 10.0.0.0/14 | while read -r _ interface _ address _; do
        case $address in
        10.1.*)
            case $address in 10.1.[34].*) cost=15 ;; *) cost=10 ;; esac
            printf 'interface %s\n ip ospf network point-to-point\n' "$interface"
            printf ' ip ospf hello-interval 1\n ip ospf cost %s\n ip ospf area 0\n' "$cost"
            ;;
        10.3.*)
            printf 'interface %s\n ip ospf passive\n ip ospf area 0\n' "$interface"
            echo "net/ipv4/conf/$interface/rp_filter=1" >>/etc/sysctl.d/90-fatih-lab.conf
            ;;
        esac
    done
    printf 'router ospf\n ospf router-id %s\n' "$id"
} >/etc/frr/frr.conf
sysctl --quiet --load /etc/sysctl.d/90-fatih-lab.conf
sed -i 's/^ospfd=no/ospfd=yes/' /etc/frr/daemons
systemctl enable frr
systemctl restart frr

sed -i 's/^#mode = "log"/mode = "cost"/; s/^#listen/listen/' /etc/fatih/fatih.toml
printf '[[router]]\nname = "%s"\nid = "%s"\nkey = "%s"\n\n' \
    "$name" "$id" "$(fatih pubkey)" >/etc/fatih/roster.entry
